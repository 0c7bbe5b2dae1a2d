"""How far interpolation between year ends is out: ``python -m benchmarks.interpolation_study``.

The claims are the Auto line of the chainladder package's simulated "prism" listing, from which the
true amount at any date is known.
"""

import warnings

import numpy as np
import pandas as pd

import glmact as ga
from benchmarks.harness import external

DATES = ("2014-03-31", "2014-06-30", "2014-09-30")


def summed(claims: pd.DataFrame, valuation: str) -> ga.Triangle:
    return ga.Triangle.from_claims(
        claims, "accident_date", "payment_date", "paid", valuation=valuation
    )


def with_year_ends(claims: pd.DataFrame, valuation: str) -> ga.Triangle:
    """Return the triangle of year-end diagonals, followed by a short one."""
    known = claims[claims["payment_date"] <= valuation]
    years = known.assign(origin=known["accident_date"].dt.year, year=known["payment_date"].dt.year)
    cells = years.groupby(["origin", "year"], as_index=False)["paid"].sum()
    options = {"calendar": "year", "value": "paid", "valuation": valuation}
    return ga.Triangle.from_long(cells, cumulative=False, **options).fill_missing()


def main() -> None:
    warnings.simplefilter("ignore", ga.GlmactWarning)
    dates = ["accident_date", "payment_date"]
    claims = pd.read_csv(external("prism_claims.csv.gz"), parse_dates=dates).query("line == 'Auto'")
    annual = ga.ChainLadder(summed(claims, "2013-12-31")).fit().pattern
    linear = ga.Pattern(annual.shares, grain="Y", interpolation="linear")
    print("| Valued at | Route | Latest origin | Earlier origins |\n|---|---|---|---|")
    for valuation in DATES:
        exact = summed(claims, valuation)
        routes = {
            "Year-end pattern, cubic": ga.ChainLadder(exact, pattern=annual),
            "Year-end pattern, linear": ga.ChainLadder(exact, pattern=linear),
            "`realign()`": ga.ChainLadder(with_year_ends(claims, valuation).realign()),
        }
        wanted = ga.ChainLadder(exact).fit().reserves["reserve"].to_numpy()
        for name, method in routes.items():
            found = method.fit().reserves["reserve"].to_numpy()
            gaps = found[-1] / wanted[-1] - 1, np.sum(found[:-1]) / np.sum(wanted[:-1]) - 1
            print(f"| {valuation} | {name} | {gaps[0]:+.0%} | {gaps[1]:+.1%} |")


if __name__ == "__main__":
    main()
