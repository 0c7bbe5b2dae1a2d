"""Store the chainladder package's figures on Friedland's examples, for the tests.

Run ``python -m benchmarks.friedland_reference``.
The triangles are those of Friedland (2010), as the chainladder package ships them.
"""

import json
import warnings
from pathlib import Path
from typing import Any

import chainladder as cl
import numpy as np
import pandas as pd

from benchmarks.harness import ROOT

SAMPLES = Path(cl.__file__).parent / "utils" / "data"
#: By name: the sample's file and its columns.
BOOKS = {
    "industry": (
        "friedland_us_industry_auto",
        {"Paid Claims": "paid", "Reported Claims": "incurred", "Earned Premium": "premium"},
    ),
    "xyz": (
        "friedland_xyz_auto_bi",
        {"Paid Claims": "paid", "Reported Claims": "incurred", "Earned Premium": "premium"},
    ),
    "workers": (
        "friedland_wc_self_insurer",
        {
            "Paid Claims": "paid",
            "Reported Claims": "incurred",
            "Reported Claim Counts": "reported",
            "Closed Claim Counts": "closed",
        },
    ),
    "malpractice": (
        "friedland_med_mal",
        {"Paid Claims": "paid", "Reported Claims": "incurred", "Open Claim Counts": "open"},
    ),
    "settlement": (
        "friedland_berq_sher_auto",
        {
            "Paid Claims": "paid",
            "Reported Claim Counts": "reported",
            "Closed Claim Counts": "closed",
        },
    ),
}
SELECTIONS: dict[str, dict[str, Any]] = {
    "volume": {},
    "simple_5": {"average": "simple", "n_periods": 5},
    "geometric_4": {"average": "geometric", "n_periods": 4},
    "high": {"drop_high": 1},
    "low_2": {"drop_low": 2},
    "medial_5": {"average": "simple", "n_periods": 5, "drop_high": 1, "drop_low": 1},
    "volume_5_trimmed": {"n_periods": 5, "drop_high": 1, "drop_low": 1},
    "diagonal": {"drop_valuation": "2004"},
    "by_step": {
        "average": ["simple", "regression", *["volume"] * 8],
        "n_periods": [3, 4, *[-1] * 8],
    },
}
TAILS = {
    "weibull": lambda: cl.TailCurve("weibull"),
    "weibull_from_72": lambda: cl.TailCurve("weibull", attachment_age=72),
    "exponential_from_60": lambda: cl.TailCurve("exponential", (24, None), attachment_age=60),
    "inverse_power_from_84": lambda: cl.TailCurve("inverse_power", attachment_age=84),
    "given_from_84": lambda: cl.TailConstant(1.05, attachment_age=84),
}
FACTORS = {12: 2.0, 24: 1.4, 36: 1.2, 48: 1.1, 60: 1.05, 72: 1.03, 84: 1.02, 96: 1.01, 108: 1.005}
RATE_CHANGES = {"2002-01-01": 0.05, "2003-07-01": 0.1, "2005-04-01": -0.08}


def flat(values: Any) -> list[float | None]:
    numbers = np.asarray(getattr(values, "values", values), float).ravel()
    return [None if np.isnan(number) else float(f"{number:.12g}") for number in numbers]


def read(name: str) -> pd.DataFrame:
    file, columns = BOOKS[name]
    columns = {"Accident Year": "origin", "Calendar Year": "calendar", **columns}
    return pd.read_csv(SAMPLES / f"{file}.csv")[list(columns)].rename(columns=columns)


def convert(table: pd.DataFrame) -> cl.Triangle:
    columns = list(table.columns[2:])
    dated = table.astype({"origin": str, "calendar": str})
    return cl.Triangle(dated, "origin", "calendar", columns, cumulative=True)


def selections(triangle: cl.Triangle) -> dict[str, Any]:
    found = {}
    steps = triangle.shape[-1] - 1
    for name, options in SELECTIONS.items():
        cut = {
            key: value[:steps] if isinstance(value, list) else value
            for key, value in options.items()
        }
        developed = cl.Development(sigma_interpolation="mack", **cut).fit_transform(triangle)
        ultimate = cl.Chainladder().fit(developed).ultimate_
        found[name] = {"factors": flat(developed.ldf_), "ultimate": flat(ultimate)}
        # The package has no errors for a geometric mean, and its sigma omits dropped extremes.
        if "geometric" not in name and not options.keys() & {"drop_high", "drop_low"}:
            found[name]["se"] = flat(cl.MackChainladder().fit(developed).total_mack_std_err_)[0]
    return found


def tails(triangle: cl.Triangle) -> dict[str, Any]:
    developed = cl.Development().fit_transform(triangle)
    return {
        name: flat(cl.Chainladder().fit(build().fit_transform(developed)).ultimate_)
        for name, build in TAILS.items()
    }


def priors(book: cl.Triangle) -> dict[str, Any]:
    premium = book["premium"].latest_diagonal
    paid = book["paid"]
    history = pd.DataFrame(
        {"date": pd.to_datetime(list(RATE_CHANGES)), "change": RATE_CHANGES.values()}
    )
    on_level = cl.ParallelogramOLF(history, "change", "date").fit(premium).olf_
    given = cl.DevelopmentConstant(FACTORS, style="ldf").fit_transform(paid)
    cases = {
        "expected_loss": (cl.ExpectedLoss(apriori=0.7), paid, premium),
        "pattern_ladder": (cl.Chainladder(), given, None),
        "pattern_bf": (cl.BornhuetterFerguson(apriori=0.7), given, premium),
        "pattern_cape_cod": (cl.CapeCod(), given, premium),
        "cape_cod_on_level": (cl.CapeCod(trend=0.03, decay=0.8), paid, premium * on_level),
    }
    found = {
        name: flat(method.fit(data, sample_weight=weight).ultimate_)
        for name, (method, data, weight) in cases.items()
    }
    return {**found, "on_level": flat(on_level)}


def restated(table: pd.DataFrame, side: str, trend: float) -> dict[str, Any]:
    method = cl.BerquistSherman("paid", "incurred", "reported", "closed", trend=trend)
    adjusted = method.fit(convert(table)).adjusted_triangle_[side]
    return {"restated": flat(adjusted), "ultimate": flat(cl.Chainladder().fit(adjusted).ultimate_)}


def main() -> None:
    warnings.simplefilter("ignore")
    tables = {name: read(name) for name in BOOKS}
    found: dict[str, Any] = {"version": cl.__version__}
    for name, table in tables.items():
        found[f"data/{name}"] = {column: flat(values) for column, values in table.items()}
    for name in ("industry", "xyz"):
        book = convert(tables[name])
        found[f"priors/{name}"] = priors(book)
        for side in ("paid", "incurred"):
            found[f"selections/{name} {side}"] = selections(book[side])
            found[f"tails/{name} {side}"] = tails(book[side])
    workers = convert(tables["workers"])
    parts = (workers["reported"], workers["incurred"] / workers["reported"])
    counts, severities = (cl.Chainladder().fit(part).ultimate_ for part in parts)
    found["frequency_severity"] = flat(counts * severities)
    # The package wants all four triangles, though each adjustment reads only three.
    malpractice = tables["malpractice"].assign(closed=lambda t: t["calendar"] - t["origin"] + 1)
    malpractice["reported"] = malpractice["closed"] + malpractice["open"]
    found["restated/malpractice"] = restated(malpractice, "incurred", 0.15)
    found["restated/settlement"] = restated(
        tables["settlement"].eval("incurred = 2 * paid"), "paid", 0
    )
    lines = [f"{json.dumps(key)}: {json.dumps(value)}" for key, value in found.items()]
    (ROOT / "tests" / "reference" / "friedland.json").write_text(
        "{\n" + ",\n".join(lines) + "\n}\n"
    )


if __name__ == "__main__":
    main()
