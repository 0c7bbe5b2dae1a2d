import numpy as np
import pytest
import statsmodels.api as sm
from scipy import stats

import glmact as ga
from glmact.families import DualGamma, links

DEATHS, EXPOSURE = np.array([3.0, 0, 8, 14, 21]), np.array([380.0, 90, 600, 700, 640])
DESIGN = sm.add_constant(np.arange(5.0))


@pytest.mark.filterwarnings("ignore:The Power link function does not respect")
@pytest.mark.parametrize("link", [None, links.Power(-0.5)])
def test_in_statsmodels_it_mirrors_poisson_on_the_cells_with_deaths(link):
    response, weights = DualGamma.observations(DEATHS, EXPOSURE)
    dual = sm.GLM(response, DESIGN, DualGamma(link), var_weights=weights).fit(scale=1.0, tol=1e-13)
    kept = DEATHS > 0
    family = sm.families.Poisson(link and links.Power(0.5), check_link=False)
    rates = (DEATHS / EXPOSURE)[kept]
    poisson = sm.GLM(rates, DESIGN[kept], family, var_weights=EXPOSURE[kept]).fit(tol=1e-13)
    np.testing.assert_allclose(dual.params, poisson.params * (1 if link else -1), rtol=1e-6)
    assert dual.deviance == pytest.approx(poisson.deviance)
    density = stats.gamma.logpdf(1 / rates, DEATHS[kept], scale=(dual.mu[kept] / DEATHS[kept]))
    assert dual.llf == pytest.approx(density.sum())


def test_bad_cells_are_named():
    with pytest.raises(ga.GlmactError, match="positions 0, 2"):
        DualGamma.observations([1, 0, -1], [0, 0, 5])
