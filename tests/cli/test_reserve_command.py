import io
import json
import subprocess
import sys

import pandas as pd
import pytest

import glmact as ga

RAA = ga.datasets.path("raa")


def test_json(cli):
    status, out, _ = cli(
        "reserve", RAA, "--method", "glm", "--format", "json", "--simulations", 200
    )
    content = json.loads(out)
    assert status == 0
    assert content["total"]["se"] == pytest.approx(17612.7335)
    assert content["simulation"]["draws"] == 200


def test_csv_and_report(cli, tmp_path):
    _, out, _ = cli(
        "reserve", RAA, "--cumulative", "--format", "csv", "--report", tmp_path / "r.html"
    )
    table = pd.read_csv(io.StringIO(out), index_col="origin")
    assert table.loc["Total", "reserve"] == pytest.approx(52135.2282612101)
    assert "52,135" in (tmp_path / "r.html").read_text("utf-8")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["absent.csv"], "absent.csv"),
        ([RAA, "--formula", "incremental ~ C(orign)"], "Did you mean 'origin'"),
        ([RAA, "--method", "chainladder", "--formula", "incremental ~ dev"], "does not apply"),
        ([RAA, "--simulations", -5], "number of draws"),
    ],
)
def test_bad_input_gives_one_message_and_no_output(cli, tmp_path, arguments, message):
    status, out, err = cli("reserve", *arguments, "--report", tmp_path / "r.html")
    assert (status, out, err.count("\n")) == (2, "", 1)
    assert message in err
    assert not list(tmp_path.iterdir())


def test_datasets(cli):
    listing = cli("datasets")[1]
    for name in ga.datasets.catalog().index:
        assert name in listing
        assert len(ga.datasets.load(name)) > 0
    assert cli("datasets", "raa")[1].startswith("origin,dev,cumulative\n1981,1,5012\n")


def test_module_entry_point_loads_no_optional_library():
    command = [sys.executable, "-X", "importtime", "-m", "glmact", "--version"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert done.stdout.strip() == f"glmact {ga.__version__}"
    for library in ("matplotlib", "jinja2", "openpyxl", "tqdm", "scipy.signal"):
        assert f" {library}\n" not in done.stderr


def test_a_link_ratio_is_excluded(cli):
    options = ["reserve", ga.datasets.path("raa"), "--cumulative", "--format=json", "--exclude"]
    first, second = ga.datasets.load_triangle("raa").cumulative.drop([1982, 1990])[[1, 2]].sum()
    factors = json.loads(cli(*options, "1982:1")[1])["params"]
    assert next(iter(factors.values())) == pytest.approx(second / first)
    assert "give ORIGIN:DEV" in cli(*options, "1982")[2]
