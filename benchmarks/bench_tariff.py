"""A tariff that finds itself, between a banded GLM and gradient boosting, on held-out policies."""

import tempfile
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

import glmact as ga
from benchmarks.harness import Row, Unavailable, external

POISSON = ga.families.Poisson()


@dataclass(frozen=True)
class Book:
    """Some policies, their rating variables, and the GLM that an actuary might band by hand."""

    data: pd.DataFrame
    variables: list[str]
    banded: str
    held_out: float


def french() -> Book:
    """The French motor policies, with claims capped at 4 and exposure at 1."""
    data = pd.read_parquet(external("freMTPL2freq.parquet")).drop(columns="policy_id")
    data = data.assign(
        claim_count=data["claim_count"].clip(upper=4), exposure=data["exposure"].clip(upper=1)
    )
    banded = (
        "area + C(np.minimum(vehicle_power, 9)) + C(np.digitize(vehicle_age, [1, 11]))"
        " + C(np.digitize(driver_age, [21, 26, 31, 41, 51, 71])) + np.minimum(bonus_malus, 150)"
        " + vehicle_brand + vehicle_gas + np.log(density) + region"
    )
    return Book(data, list(data.columns.drop(["claim_count", "exposure"])), banded, 0.1)


def split(book: Book, seed: int) -> tuple[pd.DataFrame, pd.DataFrame]:
    is_test = np.random.default_rng(seed).random(len(book.data)) < book.held_out
    return book.data[~is_test], book.data[is_test]


def by_bands(book: Book, train: pd.DataFrame, test: pd.DataFrame) -> np.ndarray:
    model = ga.GLM(f"claim_count ~ {book.banded}", train, POISSON, exposure="exposure")
    return model.fit().predict(test).to_numpy()


def by_boosting(book: Book, train: pd.DataFrame, test: pd.DataFrame) -> np.ndarray:
    """Boost until the deviance of a tenth of the training rows stops falling."""
    try:
        from sklearn.ensemble import HistGradientBoostingRegressor
    except ImportError:
        raise Unavailable("needs scikit-learn") from None
    texts = book.data[book.variables].select_dtypes(exclude="number")
    kinds = {name: pd.CategoricalDtype(sorted(texts[name].unique())) for name in texts}
    model = HistGradientBoostingRegressor(loss="poisson", max_iter=1000, random_state=0)
    rates = train["claim_count"] / train["exposure"]
    model.fit(train[book.variables].astype(kinds), rates, sample_weight=train["exposure"])
    return model.predict(test[book.variables].astype(kinds)) * test["exposure"].to_numpy()


def by_saved_plan(book: Book, train: pd.DataFrame, test: pd.DataFrame) -> np.ndarray:
    formula = f"claim_count ~ {' + '.join(book.variables)}"
    result = ga.Tariff(formula, train, POISSON, exposure="exposure").fit(seed=1)
    with tempfile.TemporaryDirectory() as folder:
        result.rating_plan().save(Path(folder, "plan.json"))
        return ga.RatingPlan.load(Path(folder, "plan.json")).predict(test).to_numpy()


def score(method: Callable[..., np.ndarray], book: Book, seed: int) -> tuple[float, float]:
    """Return 100 times the mean Poisson deviance of the held-out policies, and the seconds."""
    train, test = split(book, seed)
    start = time.perf_counter()
    means = method(book, train, test)
    seconds = time.perf_counter() - start
    return 100 * POISSON.deviance(test["claim_count"].to_numpy(), means) / len(test), seconds


def compare(book: Book, seeds: list[int]) -> tuple[np.ndarray, np.ndarray, str]:
    """Return the three methods' mean deviances and times, and the deviances in words."""
    methods = by_bands, by_boosting, by_saved_plan
    deviances, times = np.mean([[score(one, book, seed) for one in methods] for seed in seeds], 0).T
    words = "banded GLM {:.3f}, boosting {:.3f}, saved plan {:.3f}".format(*deviances)
    return deviances, times, words


def large_book(seed: int) -> Iterator[Row]:
    (banded, boosted, plan), times, words = compare(french(), [seed])
    task = f"Tariff on freMTPL2, split {seed}"
    closed = (banded - plan) / (banded - boosted)
    yield Row(task, words, f"{closed:.0%} of the gap closed", "at least 80%", closed >= 0.8)
    ratio = times[2] / times[1]
    measured = f"{times[2]:.3g} s with its plan; boosting {times[1]:.3g} s"
    yield Row(f"{task}, time", measured, f"{ratio:.1f}x the time", "at most 20x", ratio <= 20)


def run() -> Iterator[Row]:
    for seed in (1, 2, 3):
        yield from large_book(seed)
