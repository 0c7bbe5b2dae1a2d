"""glmact tariff, glmact score, and plans from glmact fit."""

import io
import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import glmact as ga

TYPED = ga.RatingPlan(
    100,
    {
        "class": {"1.1": 2, "1.10": 3, "X": 5},
        "age": {pd.Interval(-1, 25): 2, pd.Interval(25, 99): 1},
    },
    exposure="years",
)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """Work beside a file of simulated policies and a typed plan."""
    monkeypatch.chdir(tmp_path)
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"zone": rng.choice(list("ABC"), 1200), "age": rng.integers(18, 70, 1200)})
    data["years"] = rng.uniform(0.5, 1, 1200).round(2)
    data["claims"] = rng.poisson(data["years"] * (1 + (data["zone"] == "A")) * 20 / data["age"])
    data.assign(flat=0.7 * data["years"].round(1)).to_csv("policies.csv", index=False)
    TYPED.save("typed.json")
    return tmp_path


def test_a_tariff_is_saved_and_scores_as_the_library_does(cli, folder):
    model = "--formula", "claims ~ zone + age", "--exposure", "years", "--seed", 1
    status, text, _ = cli("tariff", "policies.csv", *model, "--plan", "a.json", "--plan", "a.xlsx")
    assert status == 0 and "Base rate" in text and (folder / "a.xlsx").exists()
    data = pd.read_csv("policies.csv")
    expected = ga.Tariff("claims ~ zone + age", data, exposure="years").fit(seed=1).predict(data)
    status, text, _ = cli("score", "a.json", "policies.csv", "--format", "csv")
    assert status == 0
    assert_allclose(pd.read_csv(io.StringIO(text))["prediction"], expected, rtol=1e-3)


def test_a_tariff_is_validated_on_rows_that_it_never_saw(cli, folder):
    model = "--formula", "claims ~ zone + age", "--exposure", "years", "--max-interactions", 0
    check = "--holdout", 0.25, "--current", "flat", "--format", "json", "--plan", "a.json"
    found = json.loads(cli("tariff", "policies.csv", *model, *check)[1])
    current, tariff = found["validation"]
    assert tariff["deviance"] < current["deviance"] and tariff["gain"] > 2 * tariff["gain_se"]
    assert tariff["deviance"] / tariff["mean_deviance"] == pytest.approx(300)
    assert "900 rows" in ga.RatingPlan.load("a.json").history[0]


def test_odd_rows_are_flagged_and_codes_keep_their_spelling(cli, folder):
    lines = [
        "ID;Class;Age;years",
        "a;1.1;30;1",
        "b;1.10;20;0,5",
        "c;1.2;30;1",
        "d;1.1;-;1",
        "e;1.1;n/a;1",
    ]
    (folder / "new.csv").write_text("\n".join(lines))
    status, _, notes = cli("score", "typed.json", "new.csv", "--output", "out.csv", "--keep", "ID")
    found = pd.read_csv("out.csv")
    assert status == 0 and "3 rows flagged" in notes
    assert list(found) == ["row", "ID", "rate", "prediction", "flag"]
    assert_allclose(found["prediction"], [200, 300, np.nan, np.nan, np.nan])
    options = "--unseen", "highest", "--missing", "base", "--exposure", 1, "--format", "json"
    policies = json.loads(cli("score", "typed.json", "new.csv", *options)[1])["policies"]
    assert [row["prediction"] for row in policies] == [200, 600, 500, 200, 200]


def test_fit_saves_a_plan_that_score_multiplies_and_validates(cli, folder):
    model = "--formula", "claims ~ zone", "--family", "poisson", "--exposure", "years"
    assert cli("fit", "policies.csv", *model, "--plan", "zones.json")[0] == 0
    ga.RatingPlan(1.1).save("loading.json")
    options = "--times", "loading.json", "--actual", "claims", "--current", "zones.json"
    found = json.loads(cli("score", "zones.json", "policies.csv", *options, "--format", "json")[1])
    assert_allclose([row["balance"] for row in found["validation"]], [1, 1.1])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("score typed.json policies.csv", "class"),
        ("score policies.csv typed.json", "not a rating plan"),
        ("score typed.json policies.csv --output policies.csv", "overwrite"),
        ("fit policies.csv --formula claims~zone --plan a.json", "--link log"),
        ("tariff policies.csv --formula claims~zone --plan a.txt", ".json or .xlsx"),
        ("tariff policies.csv --formula claims~zone --holdout 20", "below 1"),
        ("tariff policies.csv --formula claims~zone --power 1.5", "--family tweedie"),
        (
            "tariff policies.csv --formula claims~zone --current typed.json --plan typed.json",
            "overwrite",
        ),
    ],
)
def test_a_mistake_is_named_and_writes_nothing(arguments, message, cli, folder):
    before = {path: path.read_bytes() for path in folder.iterdir()}
    status, text, error = cli(*arguments.split())
    assert (status, text) == (2, "") and message in error
    assert {path: path.read_bytes() for path in folder.iterdir()} == before
