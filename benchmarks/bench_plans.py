"""A rating plan of 678,013 French motor policies, and its scores beside scikit-learn's."""

from collections.abc import Iterator
from io import BytesIO

import numpy as np
import pandas as pd

from benchmarks.harness import Row, agrees, external

FORMULA = (
    "claim_count ~ s(driver_age) + s(vehicle_age) + s(bonus_malus) + s(density) + area"
    " + vehicle_brand * vehicle_gas + region"
)


def run() -> Iterator[Row]:
    from sklearn.metrics import mean_poisson_deviance, roc_auc_score

    import glmact as ga

    data = pd.read_parquet(external("freMTPL2freq.parquet"))
    is_held = np.random.default_rng(0).random(len(data)) < 0.1
    train, test = data[~is_held], data[is_held]
    result = ga.GLM(FORMULA, train, ga.families.Poisson(), exposure="exposure").fit()
    file = BytesIO()
    result.rating_plan().save(file)
    plan = ga.RatingPlan.load(BytesIO(file.getvalue()))

    predicted = plan.predict(test)
    gap = np.abs(predicted / result.predict(test) - 1).max(skipna=False)
    yield agrees("A saved plan with four smooths", "largest gap to its model, held out", gap, 1e-3)

    scores = ga.validate(plan, test).table.iloc[0]
    theirs = mean_poisson_deviance(test["claim_count"], predicted)
    gap = abs(scores["mean_deviance"] / theirs - 1)
    yield agrees("Its mean deviance", "gap to scikit-learn", gap, 1e-9)
    # Gini's index is twice the area under the curve that tells claims from exposure, less 1.
    rates = np.tile(plan.predict(test, exposure=1), 2)
    weights = np.r_[test["claim_count"], test["exposure"]]
    area = roc_auc_score(np.repeat([1, 0], len(test)), rates, sample_weight=weights)
    yield agrees("Its Gini index", "gap to scikit-learn", abs(scores["gini"] - 2 * area + 1), 1e-9)
