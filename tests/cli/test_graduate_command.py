import io
import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import glmact as ga

MEN = ["--where", "sex=male", "--where", "year=2012", "--ages", "40-98"]


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    path = tmp_path_factory.mktemp("graduate") / "danish.csv"
    data = ga.datasets.load("danish_mortality").query("year > 2008")
    data.rename(columns={"age": "Age", "exposure": "years at risk"}).to_csv(path, index=False)
    return path


@pytest.fixture
def graduate(cli, path):
    return lambda *options: cli("graduate", path, "--exposure", "years at risk", *options)


def test_the_default_is_whittaker_by_reml(graduate, reference):
    status, output, error = graduate(*MEN, "--format", "json")
    content, expected = json.loads(output), reference("graduation")["whittaker_order2_reml"]
    assert (status, error) == (0, "")
    assert content["edf"] == pytest.approx(expected["edf"], rel=1e-5)
    assert content["life_table"][30]["mu"] == pytest.approx(expected["mu_at_40_70_98"][1])
    assert {row["verdict"] for row in content["tests"]} == {"pass"}


def test_a_law_with_a_report(graduate, tmp_path):
    options = "--law", "makeham", "--interest", 0.03, "--table-ages", "60-115"
    status, output, error = graduate(*MEN, *options, "--report", tmp_path / "table.xlsx")
    assert status == 0
    assert all(words in output for words in ("114.40", "Closed at age 115", "annuity"))
    assert "Implausible" in error
    assert (tmp_path / "table.xlsx").exists()


def test_csv_of_a_formula_a_surface_and_a_search(graduate):
    for options, rows in (
        (["--formula", "deaths ~ Age * sex", "--response", "exposure"], 118),
        (["--where", "sex=male", "--year", "year", "--smoothing", 1e4, 1e3], 236),
        (["--law", "search", *MEN], 59),
    ):
        status, output, _ = graduate(*options, "--ages", "40-98", "--format", "csv")
        assert (status, len(pd.read_csv(io.StringIO(output)))) == (0, rows)


def test_a_formula_extrapolates_in_the_files_own_age_column(graduate, reference):
    options = "--formula", "deaths ~ Age", "--table-ages", "100-101", "--format", "json"
    level, slope = reference("graduation")["gompertz"]["params"]
    life = json.loads(graduate(*MEN, *options)[1])["life_table"]
    assert life[0]["mu"] == pytest.approx(np.exp(level + 100 * slope))


def test_dated_records_are_split_by_year_if_the_formula_has_it(cli, tmp_path):
    lives = {"born": ["1920-01-01", "1921-01-01", "1922-01-01"] * 2, "in": "2010-01-01"}
    lives |= {"out": ["2010-07-01"] * 3 + ["2011-07-01"] * 3, "dead": 1}
    pd.DataFrame(lives).to_csv(tmp_path / "lives.csv", index=False)
    options = "--birth", "born", "--entry", "in", "--exit", "out", "--died", "dead"
    options += "--formula", "deaths ~ C(year)", "--format", "json"
    rates = pd.DataFrame(json.loads(cli("graduate", tmp_path / "lives.csv", *options)[1])["rates"])
    assert_allclose(rates.groupby("year")["mu"].mean(), [365 / (365 + 181), 365 / 181])


@pytest.mark.parametrize("spelling", ["Male", "male.", None])
def test_where_names_the_rows_that_it_nearly_kept(cli, tmp_path, spelling):
    sexes = ["male", spelling, "male", "male", "female"]
    cells = {"sex": sexes, "age": [90, 91, 92, 93, 90], "deaths": 30, "exposure": 100}
    pd.DataFrame(cells).to_csv(tmp_path / "cells.csv", index=False)
    error = cli("graduate", tmp_path / "cells.csv", "--where", "sex=male", "--law", "gompertz")[2]
    assert "leaves out row 3, in which sex" in error


def test_records(cli, tmp_path):
    lives = pd.DataFrame({"in": 90.0, "out": 90 + np.random.default_rng(0).exponential(3, 400)})
    lives.assign(dead=1).to_csv(tmp_path / "simulated.csv", index=False)
    options = "--entry", "in", "--exit", "out", "--died", "dead", "--formula", "deaths ~ 1"
    output = cli("graduate", tmp_path / "simulated.csv", *options, "--format", "json")[1]
    assert json.loads(output)["life_table"][0]["e"] == pytest.approx(lives["out"].mean() - 90)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--where", "sex=m"], "It holds female, male"),
        (["--link", "log"], "only with --formula"),
        (["--law", "makeham", "--order", 3], "only with the default model"),
        (["--entry", "Age"], "all of --entry"),
        (["--deaths", "dead"], "Did you mean 'deaths'"),
        (["--ages", "98-40"], "not a range"),
        ([*MEN, "--ages", "40-41"], "Too few ages"),
    ],
)
def test_mistakes(graduate, options, message):
    status, output, error = graduate(*options)
    assert (status, output) == (2, "")
    assert message in error
