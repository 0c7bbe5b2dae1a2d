import io
import json
from pathlib import Path

import pandas as pd
import pytest
from numpy.testing import assert_allclose

ROOT = Path(__file__).parents[2]
MOTOR = ("fit", ROOT / "datasets/baxter_motor.csv", "--exposure", "holders", "--formula")
RATING = "claims ~ C(district) + engine + age"
MIXED = "claims ~ age + (1 | district/engine)"


def test_glm(cli):
    status, out, _ = cli(*MOTOR, RATING, "--family", "poisson", "--format", "json")
    assert status == 0
    assert json.loads(out)["statistics"]["deviance"] == pytest.approx(51.42, abs=0.005)


def test_hglm_as_json(cli, reference):
    expected = reference("hglm")["hachemeister_normal_reml"]
    model = ("--formula", "ratio ~ quarter + (1 | state)", "--weights", "weight")
    content = json.loads(
        cli("fit", ROOT / "datasets/hachemeister.csv", *model, "--format", "json")[1]
    )
    assert content["variance_components"][0]["estimate"] == pytest.approx(
        expected["variance"], 1e-4
    )
    effects = [row["estimate"] for row in content["random_effects"]]
    assert_allclose(effects, expected["random_effects"], rtol=1e-5)


def test_slopes_as_csv(cli):
    model = ("--formula", "Reaction ~ Days + (Days | Subject)", "--format", "csv")
    out = cli("fit", ROOT / "tests/reference/sleepstudy.csv", *model, "--show", "effects")[1]
    table = pd.read_csv(io.StringIO(out)).set_index(["group", "effect"])
    assert_allclose(table.loc[308, "estimate"], [2.2586, 9.1990], atol=1e-3)  # lme4's ranef


def test_fixed_variance_fitted_values_and_report(cli, tmp_path):
    model = (*MOTOR, MIXED, "--family", "poisson", "--effects", "conjugate")
    out = cli(*model, "--variance", "district=0.25", "--report", tmp_path / "fit.xlsx")[1]
    assert "Fixed variances" in out
    assert (tmp_path / "fit.xlsx").exists()
    table = pd.read_csv(io.StringIO(cli(*model, "--format", "csv", "--show", "fitted")[1]))
    assert table["fitted"].sum() == pytest.approx(3151, rel=1e-3)  # the claims in the file


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ((RATING, "--effects", "normal"), "--effects needs a random term"),
        ((MIXED, "--family", "quasi"), "needs --power"),
        ((RATING, "--family", "tweedie", "--power", "7"), "at most 2"),
        ((RATING, "--family", "poisson", "--power", "1"), "--power is for"),
        ((RATING, "--family", "poisson", "--link", "logit"), "binomial families"),
        ((RATING, "--show", "fitted"), "--format csv"),
        ((MIXED, "--variance", "district"), "GROUP=0.25"),
        (("claims ~ agee", "--family", "poisson"), "Did you mean 'age'"),
    ],
)
def test_mistakes(cli, options, message):
    status, out, error = cli(*MOTOR, *options)
    assert (status, out) == (2, "")
    assert message in error


def test_columns_are_found_in_any_case_and_spacing(tmp_path, cli):
    names = ["DISTRICT", "Engine Size", "Age", "Holders", "CLAIMS"]
    table = pd.read_csv(MOTOR[1]).set_axis(names, axis=1).assign(c=1, sum=2)
    table.to_csv(path := tmp_path / "motor.csv", index=False)
    formula = "claims ~ C(district, Sum) + engine_size + Q('AGE')"
    out = cli("fit", path, *MOTOR[2:], formula, "--family", "poisson", "--format", "json")[1]
    assert json.loads(out)["statistics"]["deviance"] == pytest.approx(51.42, abs=0.005)
