import json

import pytest

import glmact as ga


@pytest.fixture
def fires(tmp_path):
    ga.datasets.load("danish_fire").to_csv(tmp_path / "fires.csv", index=False)
    return tmp_path / "fires.csv"


def test_prices_mcneils_layer_and_reports(cli, fires, tmp_path):
    options = "--above", 1, "--threshold", 10, "--attachment", 50, "--limit", 150, "--draws", 19
    status, out, _ = cli(
        "tail", fires, *options, "--format", "json", "--report", tmp_path / "r.html"
    )
    figures = {row["figure"]: row["estimate"] for row in json.loads(out)["figures"]}
    assert status == 0
    assert figures["layer cost a loss"] == pytest.approx(0.132, abs=5e-4)
    assert figures["99.9% quantile of all losses"] == pytest.approx(94.6, abs=0.05)
    page = (tmp_path / "r.html").read_text("utf-8")
    assert all(title in page for title in ("Hill plot", "Threshold scan", "Permutation tests"))


def test_a_guessed_column_is_named_beside_csv(cli, fires):
    fires.write_text(fires.read_text().replace("loss", "number"))
    status, _, error = cli("tail", fires, "--method", "pwm", "--format", "csv")
    assert status == 0
    assert "'number', the only one of numbers" in error


def test_default_threshold_is_flagged(cli, fires):
    status, out, _ = cli("tail", fires)
    assert status == 0
    assert "rule of thumb" in out


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--threshold", 200], "Too few exceedances"),
        (["--loss", "los"], "Did you mean 'loss'"),
        (["--attachment", 50], "both an attachment and a limit"),
        (["--policy-limit", "nope"], "no column 'nope'"),
        (["--policy-limit", 100], "above its policy limit"),
    ],
)
def test_refusals(cli, fires, options, message):
    status, _, error = cli("tail", fires, *options)
    assert status != 0
    assert message in error
