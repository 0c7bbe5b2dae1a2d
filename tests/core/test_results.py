import warnings
from concurrent.futures import ThreadPoolExecutor

import pytest

import glmact as ga


def test_results_summarised_in_threads_leave_the_warning_filters():
    result = ga.ChainLadder(ga.datasets.load_triangle("raa")).fit()
    text = str(result.summary())
    before = list(warnings.filters)
    with ThreadPoolExecutor(4) as pool:
        assert set(pool.map(lambda _: str(result.summary()), range(12))) == {text}
    assert warnings.filters == before


def test_from_formula_is_the_constructor_wherever_there_is_a_formula():
    result = ga.GLM.from_formula("y ~ 1", data={"y": [1.0, 2.0, 6.0]}).fit()
    assert result.params.item() == pytest.approx(3)
    with pytest.raises(ga.UndefinedError, match="takes no formula"):
        ga.ChainLadder.from_formula("y ~ 1", None)
