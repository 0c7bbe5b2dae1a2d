import io
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import glmact as ga
from glmact.cli.commands import project
from glmact.report import Summary

DANES = ga.datasets.load("danish_mortality")
WOMEN = ["--where", "sex=female", "--ages", "50-89", "--model", "lee-carter"]


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    path = tmp_path_factory.mktemp("project") / "danish.csv"
    DANES.query("age >= 50").rename(columns=str.title).to_csv(path, index=False)
    return path


def test_csv_has_rs_forecast(cli, path, reference):
    status, output, _ = cli("project", path, *WOMEN, "--format", "csv")
    rates = pd.read_csv(io.StringIO(output), index_col=["age", "year"])
    expected = reference("projection")["danish_female_50_89"]["lee_carter_20_years"]["rate_65"]
    assert (status, rates.loc[(65, 2032), "mu"]) == (0, pytest.approx(expected))


def test_values_on_a_base_table_with_a_backtest_and_a_report(cli, path, tmp_path, monkeypatch):
    written = {}  # the conformance tests draw these charts, which takes seconds
    monkeypatch.setattr(project, "write", lambda document, to: written.update({Path(to): document}))
    ages = np.arange(60, 111)
    q = pd.Series(-np.expm1(-np.exp(-11 + 0.1 * ages)), pd.Index(ages, name="Age"), name="qx")
    q.to_csv(tmp_path / "base.csv")
    options = "--period", "1995-2012", "--exclude-years", "2003-2004", "--long-term-rate", 0.015
    options += "--base", tmp_path / "base.csv", "--base-year", 2010, "--interest", 0.03, "--at", 70
    options += "--backtest", "cbd", "--format", "json", "--report", tmp_path / "report.html"
    content = json.loads(cli("project", path, *WOMEN, *options)[1])
    data = DANES.query("sex == 'female' and 50 <= age <= 89 and year >= 1995")
    model = ga.MortalityProjection(
        "deaths ~ age + year", data, exposure="exposure", model="lc", exclude_years=[2003, 2004]
    )
    table = ga.LifeTable(q).improved(model.fit().forecast(long_term_rate=0.015), base_year=2010)
    assert content["values"][1]["estimate"] == pytest.approx(table.annuity(70, 0.03).iloc[0, 0])
    assert [row["model"] for row in content["backtest"]] == ["cbd"]
    assert "Cohort annuity" in Summary(written[tmp_path / "report.html"]).as_text()


def test_the_hmds_pair_of_files(cli, tmp_path):
    for name, value in (("Deaths", "deaths"), ("Exposures", "exposure")):
        wide = DANES.query("year > 2006").pivot(index=["year", "age"], columns="sex", values=value)
        wide = wide.assign(total=wide.sum(axis=1)).reset_index().rename(columns=str.title)
        wide["Age"] = wide["Age"].astype(str).replace("99", "99+")
        text = wide.to_csv(sep=" ", index=False, float_format="%.2f")
        (tmp_path / f"{name}_1x1.txt").write_text(f"Denmark, {name} (period 1x1)\n\n{text}")
    deaths = tmp_path / "Deaths_1x1.txt"
    status, output, error = cli("project", deaths, "--where", "sex=male", "--ages", "80-99")
    assert status == 0 and "99+ at 100" in output and "Exposures_1x1.txt" in error
    options = "--exposure", tmp_path / "Exposures_1x1.txt", "--where", "sex=male", "--where"
    options += "year=2012", "--ages", "40-98", "--law", "gompertz", "--format", "json"
    params = json.loads(cli("graduate", deaths, *options)[1])["params"]
    assert_allclose(list(params.values()), [-10.7194095, 0.10050698], rtol=1e-6)


@pytest.mark.parametrize("model", [[], ["--law", "gompertz"]])
def test_bands_and_an_open_age_are_graduated(cli, tmp_path, model):
    men = DANES.query("sex == 'male' and year == 2012 and age >= 40")
    labels = [f"{a // 5 * 5}-{a // 5 * 5 + 4}" if a < 95 else "95+" for a in men["age"]]
    men.assign(age=labels).groupby("age")[["deaths", "exposure"]].sum().to_csv(tmp_path / "a.csv")
    output = cli("graduate", tmp_path / "a.csv", *model, "--ages", "50-99", "--format", "csv")[1]
    mu = (men["deaths"] / men["exposure"]).to_numpy()[25:]
    alive = np.exp(-np.r_[0, mu[:-1].cumsum()])
    crude = alive @ (np.r_[-np.expm1(-mu[:-1]), 1] / mu)
    table = pd.read_csv(io.StringIO(output), index_col="age")
    assert table.loc[65, "e"] == pytest.approx(crude, rel=0.01)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--period", "2010-2012"], "Too few years"),
        (["--period", "1900-1910"], "No row has a year"),
        (["--model", "lee"], "Choose from"),
        (["--base-year", 2010], "--base-year needs --base"),
        (["--long-term-rate", 1.5], "0.015 for 1.5%"),
    ],
)
def test_mistakes(cli, path, options, message):
    status, output, error = cli("project", path, *WOMEN, *options)
    assert (status, output) == (2, "") and message in error
