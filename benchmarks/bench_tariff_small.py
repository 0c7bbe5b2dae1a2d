"""Tariffs on two small books, where the risk is overfitting."""

from collections.abc import Iterator

import pandas as pd

from benchmarks.bench_tariff import Book, compare
from benchmarks.harness import Row, external


def australian() -> Book:
    data = pd.read_csv(external("australian_car.csv.gz"))
    banded = (
        "C(np.digitize(vehicle_value, [1, 1.5, 2.5])) + vehicle_body + C(vehicle_age) + gender"
        " + area + C(age_category)"
    )
    return Book(data, list(data.columns[:6]), banded, 0.25)


def swedish() -> Book:
    data = pd.read_csv(external("swedish_motorcycle.csv.gz")).query("exposure > 0")
    banded = (
        "C(np.digitize(owner_age, [25, 30, 40, 50])) + gender + C(np.minimum(zone, 5))"
        " + C(vehicle_class) + C(np.digitize(vehicle_age, [2, 5]))"
        " + C(np.digitize(bonus_class, [3, 5]))"
    )
    return Book(data, list(data.columns[:6]), banded, 0.25)


def run() -> Iterator[Row]:
    for name, book in (("australian_car", australian()), ("swedish_motorcycle", swedish())):
        (banded, boosted, plan), _, words = compare(book, [1, 2, 3])
        excess = plan / min(banded, boosted) - 1
        task = f"Tariff on {name}, mean of 3 splits"
        yield Row(task, words, f"{excess:+.2%} on the better", "at most +0.5%", excess <= 0.005)
