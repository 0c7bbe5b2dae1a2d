"""The tables of docs/evidence/graduation-checks.md.

Run ``python -m benchmarks.graduation_checks [TABLE ...]``.
"""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy import optimize

import glmact as ga
from benchmarks.harness import external
from benchmarks.mortality_tables import markdown, print_chosen
from glmact.core.progress import track

DANES = ga.datasets.load("danish_mortality").query("sex == 'male' and age <= 98")
MEN = DANES.query("year == 2012 and age >= 40")
SURFACE = "deaths ~ age + year"
RUNS = 400


def law(data: pd.DataFrame, name: str = "gompertz") -> ga.MortalityLaw:
    return ga.MortalityLaw("deaths ~ age", data, exposure="exposure", law=name)


def smooth(data: pd.DataFrame, formula: str = "deaths ~ age") -> ga.Whittaker:
    return ga.Whittaker(formula, data, exposure="exposure")


def annuitants(sex: str) -> pd.DataFrame:
    records = pd.read_csv(external("canadian_annuitants.csv.gz"))
    entry = records[f"entry_age_{sex}"]
    years = records[f"death_time_{sex}"].fillna(records["observation_time"])
    return pd.DataFrame({"entry": entry, "exit": entry + years, "died": records[f"died_{sex}"]})


def cells_of(lives: pd.DataFrame) -> pd.DataFrame:
    return ga.exposure_by_age(lives, entry="entry", exit="exit", died="died")


def fits() -> Iterator[tuple[str, str, ga.MortalityResults]]:
    best = law(MEN).search().index[0]
    for name in ("Gompertz", "Makeham", "GM(2,2)", best):
        yield "Danish men, 2012, ages 40-98", name, law(MEN, name).fit()
    yield "Danish men, 2012, ages 40-98", "Whittaker", smooth(MEN).fit()
    england = pd.read_csv(external("ew_male_mortality.csv"))
    latest = england.query("year == 2011")
    title = "England and Wales men, 2011, ages 0-100"
    yield title, "Heligman-Pollard", law(latest, "heligman-pollard").fit()
    surfaces = {
        "England and Wales men, 1961-2011, ages 0-100": england,
        "CMI male pensioners, 1983-2003, ages 50-108": pd.read_csv(
            external("cmi_male_pensioners.csv")
        ),
    }
    models = {title: smooth(latest)} | {
        name: smooth(data, SURFACE) for name, data in surfaces.items()
    }
    for name, model in models.items():
        yield name, "Whittaker, one smoothing", model.fit(method="reml")
        yield name, "Whittaker", model.fit()
    for sex in ("male", "female"):
        yield f"Canadian annuitants, {sex}", "Gompertz", law(cells_of(annuitants(sex))).fit()


def real() -> Iterator[str]:
    rows = []
    last = ""
    for data, name, fit in fits():
        expectancy = fit.life_expectancy(65).iloc[-1]
        tests = fit.standard_tests
        failed = tests.index[tests["verdict"] == "fail"].str.replace("_", " ")
        figures = [f"{fit.nobs:,}", f"{fit.edf:,.1f}", f"{fit.deviance:,.1f}", f"{fit.scale:.2f}"]
        figures.append(f"{tests.loc['smoothness', 'statistic']:.3f}")
        figures.append(f"{expectancy['estimate']:.2f} ({expectancy['se']:.2f})")
        rows.append(["" if data == last else data, name, *figures, ", ".join(failed) or "none"])
        last = data
    header = ["Data", "Model", "Cells", "Parameters", "Deviance", "Scale", "Roughness", "e65 (se)"]
    yield markdown([*header, "Tests that fail at 5%"], rows)
    yield f"Largest gap to the fit to exact ages, at 60 to 99: {_gap_to_exact_ages():.1%}"


def _gap_to_exact_ages() -> float:
    lives = annuitants("male")

    def depth(params: np.ndarray) -> float:
        at_entry, at_exit = (
            params[0] + params[1] * (lives[end] - 75) / 10 for end in ("entry", "exit")
        )
        return float(
            10 * (np.exp(at_exit) - np.exp(at_entry)).sum() / params[1] - at_exit @ lives["died"]
        )

    level, slope = optimize.minimize(depth, [-3.5, 1.0], method="Nelder-Mead").x
    ages = np.arange(60, 100)
    ours = law(cells_of(lives)).fit().predict(ages)
    return float(np.abs(ours / np.exp(level + slope * (ages + 0.5 - 75) / 10) - 1).max())


def sizes() -> Iterator[str]:
    rng = np.random.default_rng(0)
    columns = {}
    covered = []
    for name, model in (("Gompertz", law), ("Whittaker", smooth)):
        truth = model(MEN).fit()
        expectancy = truth.life_expectancy(65)["estimate"].item()
        pvalues: dict[str, list[pd.Series]] = {"classical": [], "bootstrap": []}
        held = 0
        for run in track(range(RUNS), name):
            fit = model(MEN.assign(deaths=rng.poisson(truth.fittedvalues))).fit()
            pvalues["classical"].append(fit.tests(draws=0)["pvalue"])
            pvalues["bootstrap"].append(fit.tests(draws=999, seed=run)["pvalue"])
            interval = fit.life_expectancy(65).iloc[0]
            held += interval["lower"] <= expectancy <= interval["upper"]
        for kind, found in pvalues.items():
            columns[f"{name}, {kind}"] = (pd.DataFrame(found) < 0.05).mean()
        covered.append(f"{name} {held / RUNS:.1%}")
    table = pd.DataFrame(columns).drop(index="smoothness")
    rows = [
        [name.replace("_", " "), *(f"{100 * v:.1f}" for v in row)] for name, row in table.iterrows()
    ]
    yield markdown(["Test", *table], rows)
    yield f"The 95% interval for e65 held the truth: {', '.join(covered)}"


def duplicates() -> Iterator[str]:
    """Follow lives for a year, each with a geometric number of policies of mean 1.5."""
    rng = np.random.default_rng(0)
    mean = 1.5
    square = 2 * mean**2 - mean
    rows = []
    for lives, mu in ((5_000, 0.02), (20_000, 0.05)):
        ratios = []
        for _ in range(3000):
            policies = rng.geometric(1 / mean, lives)
            life = rng.exponential(1 / mu, lives)
            ratios.append(mu * (policies @ np.minimum(life, 1)) / (policies @ (life < 1)))
        second = square / mean / (lives * mean * -np.expm1(-mu))
        figures = np.var(ratios), second, square / mean**2 - 1 + second
        rows.append([f"{lives:,}", f"{mu:g}", *(f"{value:.3g}" for value in figures)])
    yield markdown(["Lives", "mu", "Simulated", "Second term", "(5.5) as printed"], rows)


def extrapolation() -> Iterator[str]:
    rows = [[str(ahead)] for ahead in (1, 5, 10)]
    for data in (pd.read_csv(external("ew_male_mortality.csv")), DANES):
        data = data.query("age >= 60")
        last = data["year"].max() - 10
        fit = smooth(data[data["year"] <= last], SURFACE).fit()
        for row in rows:
            actual = data[data["year"] == last + int(row[0])]
            rates = fit.rates_at(actual)
            error = (rates["mu"] * actual["exposure"] / actual["deaths"] - 1).abs().mean()
            row += [f"{error:.1%}", f"{(rates['upper'] / rates['lower']).median():.2f}"]
    places = ["England and Wales, from 2001: error", "Band", "Denmark, from 2002: error", "Band"]
    yield markdown(["Years ahead", *places], rows)


def convergence() -> Iterator[str]:
    """Count the Danish years and sexes in which a law's fit solves the score of its constant."""
    parts = ga.datasets.load("danish_mortality").query("40 <= age <= 98").groupby(["sex", "year"])
    for name in ("makeham", "GM(2,2)"):
        solved = 0
        for _, part in parts:
            score = np.sum(part["deaths"] / law(part, name).fit().predict() - part["exposure"])
            solved += abs(score) < 1e-6 * part["exposure"].sum()
        yield f"{name}: {solved} of {parts.ngroups} converge"


if __name__ == "__main__":
    print_chosen(real, convergence, sizes, duplicates, extrapolation)
