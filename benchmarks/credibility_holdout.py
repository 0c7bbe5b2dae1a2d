"""Predict real panels' last years from the rest: ``python -m benchmarks.credibility_holdout``."""

import numpy as np
import pandas as pd

import glmact as ga
from benchmarks.harness import external

#: File, risk, response and volume.
PANELS = {
    "Workers' compensation, loss over payroll": (
        "workers_comp.csv",
        "occupation_class",
        "loss",
        "payroll",
    ),
    "Wisconsin property fund, claims a year": (
        "lgpif_policies.csv.gz",
        "policy_id",
        "claim_count",
        None,
    ),
    "French fleets, claims a vehicle-year": (
        "french_fleet_policies.csv.gz",
        "policy_id",
        "claim_count",
        "exposure",
    ),
}

print(
    "| Panel | Risks scored | Collective only | Individual only | Credibility | Bonus-malus |\n"
    + "|---" * 6
    + "|"
)
for title, (file, risk, response, volume) in PANELS.items():
    raw = pd.read_csv(external(file))
    rows = pd.DataFrame({"risk": raw[risk], "year": raw["year"], "amount": raw[response]})
    rows["weight"] = raw[volume] if volume else 1.0
    rows = rows[rows["weight"] > 0].assign(ratio=lambda d: d["amount"] / d["weight"])
    last = rows["year"] == rows["year"].max()
    result = ga.Credibility("ratio ~ (1 | risk)", rows[~last], weights="weight").fit()
    held = rows[last].groupby("risk")[["amount", "weight"]].sum()
    held = held.join(result.premiums["risk"][["mean", "premium"]], how="inner")
    overall = rows.loc[~last, "amount"].sum() / rows.loc[~last, "weight"].sum()
    guesses = [overall, held["mean"], held["premium"]]
    if response == "claim_count":
        counts = ga.BonusMalus("amount ~ 1", rows[~last], policy="risk", exposure="weight").fit()
        guesses.append(counts.predict({"risk": held.index}, exposure=1)["frequency"].to_numpy())
    errors = [
        np.average((held["amount"] / held["weight"] - guess) ** 2, weights=held["weight"]) ** 0.5
        for guess in guesses
    ]
    print(
        f"| {title} | {len(held):,} | "
        + " | ".join(f"{error:.4g}" for error in errors)
        + " |" * (5 - len(errors))
    )
