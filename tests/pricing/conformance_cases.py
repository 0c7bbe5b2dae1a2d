"""The pricing results that tests/test_conformance.py checks."""

import glmact as ga

MOTOR = ga.datasets.load("baxter_motor")


def model(rows, terms="engine + age"):
    return ga.GLM(f"claims ~ {terms}", rows, ga.families.Poisson(), exposure="holders")


RESULTS = {
    "RatingPlan": lambda: model(MOTOR, "age").fit().rating_plan(),
    "validate": lambda: ga.validate(
        {"flat": MOTOR["holders"] / 7, "age": model(MOTOR[:32], "age").fit()}, MOTOR[32:]
    ),
    "cross_validate": lambda: ga.cross_validate(lambda rows: model(rows, "age"), MOTOR, folds=2),
    "premium_changes": lambda: ga.premium_changes(MOTOR["holders"], 1.1 * MOTOR["holders"], MOTOR),
    "one_way": lambda: ga.one_way("claims ~ age", MOTOR, exposure="holders"),
}
