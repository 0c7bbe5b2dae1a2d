"""Booked ranges and earned reserves against outcomes: ``python -m benchmarks.review_study``."""

import warnings

import numpy as np
import pandas as pd

import glmact as ga
from benchmarks.harness import Unavailable, external

#: The multiple of a standard error that gives a 90% range.
Z = 1.644854


def booked_ranges() -> None:
    """Score an even blend of the two chain ladders on Schedule P, at ten years of development."""
    table = ga.datasets.load("schedule_p")
    paid, incurred = (
        ga.Portfolio.from_long(
            table, ["line", "company"], value=value, cumulative=True, exposure="premium"
        )
        for value in ("paid", "incurred")
    )
    rows = []
    for key in paid:
        squares = paid[key], incurred[key]
        sides = [square.at(1997) for square in squares]
        methods = {side.basis: ga.ChainLadder(side) for side in sides}
        try:
            review = ga.ReserveReview(*sides, methods=methods).fit()
        except ga.GlmactError:
            continue
        totals = [result.total for result in review.results.values()]
        misses = [
            one.latest.sum() - total["ultimate"] for one, total in zip(squares, totals, strict=True)
        ]
        calibrated = ga.ReserveReview(
            *sides,
            methods={**review.results, "dynamic": ga.DynamicReserve(sides[0], incurred=sides[1])},
            weights=review.weights,
            errors="dynamic",
        ).fit()
        errors = [total["se"] for total in (*totals, review.total, calibrated.total)]
        rows.append([*misses, *errors])
    paid_miss, incurred_miss, paid_se, incurred_se, booked_se, calibrated_se = np.transpose(rows)
    blend = (paid_miss + incurred_miss) / 2
    ranges = {
        "Paid chain ladder": (paid_miss, paid_se),
        "Incurred chain ladder": (incurred_miss, incurred_se),
        "Their average, by the review's rule": (blend, booked_se),
        "Their average, as if independent": (blend, np.hypot(paid_se, incurred_se) / 2),
        "Their average, with the errors of `DynamicReserve`": (blend, calibrated_se),
    }
    print(f"| {len(rows)} squares | Outcomes within the 90% range |\n|---|---|")
    for name, (miss, error) in ranges.items():
        print(f"| {name} | {np.mean(np.abs(miss) <= Z * error):.1%} |")
    scaled = pd.DataFrame({"paid": paid_miss / paid_se, "incurred": incurred_miss / incurred_se})
    print(
        f"\nRank correlation of the two scaled misses: {scaled.corr('spearman').iloc[0, 1]:.2f}\n"
    )


def earned_reserves() -> None:
    """Set the chain ladder's reserve for simulated motor claims beside what was later paid."""
    claims = pd.read_csv(external("prism_claims.csv.gz")).query("line == 'Auto'")
    print("| Valuation | Whole years | Earned | Its error | Paid later |\n|---|---|---|---|---|")
    for day in (f"{year}-{end}" for year in (2013, 2014) for end in ("03-31", "06-30", "09-30")):
        paid = ga.Triangle.from_claims(
            claims, "accident_date", "payment_date", "paid", dev_grain="Q", valuation=day
        )
        whole = ga.ChainLadder(paid).fit()
        later = claims["paid"][(claims["accident_date"] <= day) & (claims["payment_date"] > day)]
        figures = [whole.total["reserve"], *whole.earned().total[["reserve", "se"]], later.sum()]
        print(f"| {day} | {' | '.join(f'{figure / 1e6:.1f}' for figure in figures)} |")


if __name__ == "__main__":
    warnings.simplefilter("ignore", ga.GlmactWarning)
    booked_ranges()
    try:
        earned_reserves()
    except Unavailable as reason:
        print(f"The earned reserves are not scored: {reason}.")
