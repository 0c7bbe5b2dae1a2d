"""The tables of docs/evidence/projection.md.

Run ``python -m benchmarks.projection_study [TABLE ...]``.
"""

from collections.abc import Iterator
from dataclasses import replace
from unittest import mock

import numpy as np
import pandas as pd

import glmact as ga
from benchmarks.harness import external
from benchmarks.mortality_tables import markdown, print_chosen
from glmact.graduation.projection.models import MODELS
from glmact.graduation.projection.trend_prior import SOURCES

ORIGINS = range(1979, 2000, 5)
ENGLAND = "England and Wales, male"
BOTH = ["local-trend", "lee-carter"]


def populations() -> dict[str, pd.DataFrame]:
    nordic = pd.read_csv(external("nordic_mortality.csv.gz"))
    found = {
        f"{country}, {sex}": part for (country, sex), part in nordic.groupby(["country", "sex"])
    }
    return found | {ENGLAND: pd.read_csv(external("ew_male_mortality.csv"))}


def project(data: pd.DataFrame, model: str) -> ga.MortalityProjectionResults:
    return ga.MortalityProjection(
        "deaths ~ age + year", data, exposure="exposure", model=model
    ).fit()


def scores(
    models: list[str],
    ages: str = "55 <= age <= 89",
    origins: tuple[list[int], list[int]] | None = None,
    **options: object,
) -> pd.DataFrame:
    """Back-test every population on windows of 30 years; England's data start later."""
    nordic, english = origins or (ORIGINS, [1990, 1995, 2001])
    parts = []
    for name, data in populations().items():
        if years := english if name == ENGLAND else nordic:
            test = project(data.query(ages), "cbd").backtest(
                models, window=30, origins=years, **options
            )
            parts.append(test.cells.reset_index().assign(population=name))
    return pd.concat(parts)


def row(label: str, cells: pd.DataFrame) -> list[str]:
    return [label, f"{cells['crps'].mean():.4f}", f"{cells['coverage'].mean():.1%}"]


def side_by_side(cells: pd.DataFrame, key: str | pd.Series, title: str) -> str:
    rows = [
        [
            str(label),
            *(text for model in BOTH for text in row("", part[part["model"] == model])[1:]),
        ]
        for label, part in cells.groupby(key, observed=True)
    ]
    return markdown([title, "Local trend: CRPS", "Held", "Lee-Carter: CRPS", "Held"], rows)


def models() -> Iterator[str]:
    cells = scores(list(MODELS))
    plain = scores(["lee-carter"], parameter_uncertainty=False)
    rows = []
    for name, part in [*cells.groupby("model"), ("lee-carter, innovations only", plain)]:
        is_english = part["population"] == ENGLAND
        rows.append(row(name, part[~is_english]) + row("", part[is_english])[1:])
    header = ["Model", "Nordic: CRPS", "Held", "England and Wales: CRPS", "Held"]
    yield markdown(header, sorted(rows, key=lambda found: float(found[1])))
    yield side_by_side(cells, "population", "Population")


def sensitivity() -> Iterator[str]:
    rows = []
    for factor in (0.5, 2):
        changed = {
            name: replace(one, typical=one.typical * factor) for name, one in SOURCES.items()
        }
        with mock.patch.dict(SOURCES, changed):
            rows.append(row(f"x {factor:g}", scores(["local-trend"], origins=(ORIGINS, []))))
    yield markdown(["Typical sizes", "CRPS", "Held"], rows)


def sizes() -> Iterator[str]:
    """Thin England's deaths at random, to stand for smaller populations, and shorten the window."""
    men = populations()[ENGLAND].query("55 <= age <= 89")
    rng = np.random.default_rng(0)
    parts = []
    for share, window in ((10, 30), (50, 30), (200, 30), (1, 20), (1, 10)):
        deaths = rng.binomial(men["deaths"].astype(int), 1 / share)
        data = men.assign(deaths=deaths, exposure=men["exposure"] / share)
        test = project(data, "cbd").backtest(BOTH, window=window, origins=[1990, 1995, 2001])
        label = f"One life in {share}" if share > 1 else f"All lives, {window} years fitted"
        parts.append(test.cells.reset_index().assign(case=label))
    cells = pd.concat(parts, ignore_index=True)
    cells["case"] = pd.Categorical(cells["case"], cells["case"].unique())
    yield side_by_side(cells, "case", "Data")


def horizons() -> Iterator[str]:
    cells = scores(BOTH, origins=([1979, 1981], []), horizon=30, draws=300)
    labels = pd.cut(cells["horizon"], [0, 10, 20, 30], labels=["1-10", "11-20", "21-30"])
    yield side_by_side(cells.reset_index(drop=True), labels.reset_index(drop=True), "Years ahead")


def ages() -> Iterator[str]:
    cells = scores(BOTH, "age <= 99", ([1979, 1999], [1990, 2001]), draws=200).reset_index(
        drop=True
    )
    names = ["0", "1-14", "15-34", "35-54", "55-89", "90-99"]
    yield side_by_side(
        cells, pd.cut(cells["age"], [-1, 0, 14, 34, 54, 89, 99], labels=names), "Ages"
    )


def convergence() -> Iterator[str]:
    data = populations()
    danes = ga.datasets.load("danish_mortality").query("age <= 98")
    data |= {f"Denmark 1974-2012, {sex}": part for sex, part in danes.groupby("sex")}
    spans = ["55 <= age <= 89", "age <= 100"]
    rows = []
    for name, cells in data.items():
        fits = [project(cells.query(span), "renshaw-haberman") for span in spans]
        marks = ["*" if "cannot divide" in str(fit.findings) else "" for fit in fits]
        rows.append(
            [name, *(f"{fit.deviance:,.1f}{mark}" for fit, mark in zip(fits, marks, strict=True))]
        )
    yield markdown(["Population", "Ages 55-89", "Ages 0-100"], rows)


if __name__ == "__main__":
    print_chosen(models, sensitivity, sizes, horizons, ages, convergence)
