"""Wide crossed terms, whose covariances are summed from entries of the inverse."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import linalg

import glmact as ga


@pytest.mark.parametrize("largest", ["(1 | a)", "(1 | region/a)", "(1 + x | a)"])
def test_leverages_and_errors_are_those_of_the_dense_equations(largest):
    rng, size = np.random.default_rng(0), 2500
    data = pd.DataFrame({"a": np.arange(size) % 300, "b": rng.permutation(size) % 260})
    data = data.assign(region=data["a"] // 10, x=rng.normal(size=size))
    effects = rng.normal(size=(4, 300))
    data["y"] = effects[0, data["a"]] + effects[1, data["b"]] + effects[2, data["region"]]
    data["y"] += (1 + effects[3, data["a"]]) * data["x"] + rng.normal(size=size)
    result = ga.HGLM(f"y ~ x + {largest} + (1 | b)", data).fit()

    fixed = np.column_stack([np.ones(size), data["x"]])
    columns, penalties = [fixed], [np.zeros((2, 2))]
    for (_, codes), covariance in zip(result.groups.items(), result.cov_re.values(), strict=True):
        groups, width = np.eye(codes.max() + 1), len(covariance)
        columns.append((groups[codes][:, :, None] * fixed[:, None, :width]).reshape(size, -1))
        penalties.append(np.kron(groups, np.linalg.inv(covariance)))
    design = np.hstack(columns)
    inverse = np.linalg.inv(design.T @ design / result.scale + linalg.block_diag(*penalties))
    leverage = np.einsum("ij,ij->i", design @ inverse, design) / result.scale
    assert_allclose(result.leverage, leverage, rtol=1e-8)
    assert_allclose(result.random_effects["b"]["se"] ** 2, inverse.diagonal()[-260:], rtol=1e-8)
    squares = np.square(data["y"] - result.fittedvalues).sum()
    assert result.scale == pytest.approx(squares / (size - leverage.sum()), rel=1e-6)
