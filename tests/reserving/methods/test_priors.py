import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import glmact as ga
from glmact.reserving.triangle.timeline import Timeline

CROSS = "incremental ~ C(origin) + C(dev)"
METHODS = {
    "bf": lambda t: ga.BornhuetterFerguson(t, 0.7),
    "bf_tail": lambda t: ga.BornhuetterFerguson(t, 0.7, tail="exponential"),
    "bf_simple": lambda t: ga.BornhuetterFerguson(
        t, 0.7, pattern=ga.ChainLadder(t, average="simple", latest=3)
    ),
    "benktander": lambda t: ga.Benktander(t, 0.7),
    "benktander_5": lambda t: ga.Benktander(t, 0.7, iterations=5),
    "cape_cod": ga.CapeCod,
    "cape_cod_decay": lambda t: ga.CapeCod(t, decay=0.75, tail="exponential"),
    "cape_cod_trend": lambda t: ga.CapeCod(t, trend=0.05, decay=0.75),
}


@pytest.fixture
def paid(load):
    return load("comauto 353")


@pytest.mark.parametrize("method", METHODS)
def test_ultimates_equal_the_chainladder_package(method, peer, load):
    assert len(peer("priors")) == 10
    for name, stored in peer("priors").items():
        triangle = load(name).with_exposure(stored.get("exposure", load(name).exposure))
        result = METHODS[method](triangle).fit()
        assert_allclose(result.reserves["ultimate"], stored[method], rtol=1e-10)


def test_additive_cape_cod_is_the_glm_with_an_offset(paid):
    glm = ga.ReserveGLM("incremental ~ C(dev) + offset(log(exposure))", paid).fit()
    result = ga.CapeCod(paid, pattern="additive").fit()
    assert_allclose(result.reserves, glm.reserves, rtol=1e-6, atol=1e-6)
    assert_allclose(result.by_calendar, glm.by_calendar, rtol=1e-6)
    assert_allclose([result.scale, result.df_resid], [glm.scale, glm.df_resid])


@pytest.mark.parametrize(
    "limit", [lambda t: ga.CapeCod(t, decay=0), lambda t: ga.Benktander(t, 0.7, iterations=200)]
)
def test_the_limits_are_the_chain_ladder_with_the_glms_errors(limit, paid):
    glm, result = ga.ReserveGLM(CROSS, paid).fit(), limit(paid).fit()
    assert_allclose(result.reserves, glm.reserves, rtol=1e-6, atol=1e-6)
    assert_allclose(result.total, glm.total, rtol=1e-6)


def test_bornhuetter_fergusons_error_has_the_three_parts_of_alai_merz_and_wuthrich(paid):
    glm, prior = ga.ReserveGLM(CROSS, paid).fit(), 0.7 * paid.exposure.to_numpy()
    names = [name for name in glm.params.index if "dev" in name]
    shares = np.exp(np.r_[0, glm.params[names]])
    shares /= shares.sum()
    unpaid = paid.future() @ shares
    gradient = (prior @ ((paid.future() - unpaid[:, None]) * shares))[1:]
    pattern = gradient @ glm.cov_params().loc[names, names] @ gradient
    from_priors = np.square(0.05 * prior * unpaid).sum()
    result = ga.BornhuetterFerguson(paid, 0.7, prior_cv=0.05).fit()
    wanted = [glm.scale * prior @ unpaid, pattern + from_priors]
    assert_allclose(result.total[["process_se", "parameter_se"]] ** 2, wanted, rtol=1e-6)
    assert_allclose(result.prior_se["Total"] ** 2, from_priors, rtol=1e-6)
    shared = ga.BornhuetterFerguson(paid, 0.7, prior_cv=0.05, prior_correlation=1).fit()
    assert_allclose(shared.prior_se["Total"], 0.05 * prior @ unpaid, rtol=1e-6)


def simulated(rng, ultimates, shares, scale):
    square = scale * rng.poisson(np.outer(ultimates, shares) / scale)
    past = np.add.outer(np.arange(len(ultimates)), np.arange(len(shares))) < len(ultimates)
    timeline = Timeline(pd.RangeIndex(len(ultimates)))
    return ga.Triangle(np.where(past, square, np.nan), timeline, cumulative=False), square[
        ~past
    ].sum()


def test_errors_match_those_made_on_triangles_simulated_from_the_model():
    rng, shares = np.random.default_rng(1), np.array([0.3, 0.25, 0.2, 0.1, 0.08, 0.07])
    exposure, rows = np.linspace(8e4, 12e4, 8), []
    for _ in range(400):
        triangle, outcome = simulated(rng, 0.7 * exposure, shares, 50)
        prior = 0.7 * exposure * (1 + 0.05 * rng.standard_normal(8))
        pattern = ga.ChainLadder(triangle, average="simple")
        methods = (
            ga.CapeCod(triangle.with_exposure(exposure), pattern=pattern, decay=0.7),
            ga.Benktander(triangle, prior=prior, prior_cv=0.05),
        )
        totals = [method.fit().total for method in methods]
        rows.append([(total["reserve"] - outcome, total["se"]) for total in totals])
    made, claimed = np.sqrt(np.mean(np.square(rows), axis=0)).T
    assert_allclose(made, claimed, rtol=0.1)  # three standard errors of 400 trials


def test_the_priors_error_is_estimated_from_the_latest_amounts():
    rng = np.random.default_rng(2)
    triangle, _ = simulated(rng, 1e4 * (1 + 0.1 * rng.standard_normal(200)), [0.5, 0.3, 0.2], 100)
    assert ga.BornhuetterFerguson(triangle, prior=1e4).fit().prior_cv == pytest.approx(0.1, rel=0.3)


@pytest.mark.parametrize("method", ["bootstrap", "parametric"])
def test_simulation_agrees_with_the_formula(method, load):
    triangle = load("ppauto 1767")
    pattern = ga.ChainLadder(triangle, factors={1: 1.8, 2: 1.2}, tail=1.02)
    for model in (
        ga.BornhuetterFerguson(triangle, 0.75, prior_cv=0.0, pattern=pattern),
        ga.Benktander(triangle, 0.75, prior_cv=0.1, prior_correlation=0.5),
        ga.CapeCod(triangle, decay=0.5, pattern="additive"),
    ):
        result = model.fit()
        drawn = result.simulate(4_000, seed=1, method=method)
        assert drawn.mean() == pytest.approx(result.total["reserve"], rel=0.005)
        assert drawn.std() == pytest.approx(result.total["se"], rel=0.04)


def test_the_glm_with_an_offset_estimates_cape_cods_loss_ratio(paid):
    result = ga.CapeCod(paid, trend=0.04).fit()
    assert_allclose(np.exp(result.to_glm().params), result.params["loss_ratio"])
    test = ga.BornhuetterFerguson(paid, 0.5).fit().to_glm()
    assert_allclose(0.5 * np.exp(test.params), ga.CapeCod(paid).fit().params["loss_ratio"])
    for model in (ga.CapeCod(paid, decay=0.5), ga.Benktander(paid, 0.7)):
        with pytest.raises(ga.UndefinedError, match="GLM"):
            model.fit().to_glm()


def test_the_trend_is_yearly_for_quarterly_origins(paid):
    values = paid.cumulative.set_axis([f"{2020 + at // 4}Q{at % 4 + 1}" for at in range(10)])
    quarterly = ga.Triangle.from_wide(values, cumulative=True, exposure=paid.exposure.to_numpy())
    wanted = ga.CapeCod(paid, trend=0.02).fit().total
    assert_allclose(ga.CapeCod(quarterly, trend=1.02**4 - 1).fit().total, wanted, rtol=1e-6)


def test_priors_follow_their_origins(paid):
    ratios = np.linspace(0.6, 0.8, 10)
    model = ga.BornhuetterFerguson(paid, ratios)
    backwards = (ratios * paid.exposure).iloc[::-1].to_dict()
    assert_allclose(ga.BornhuetterFerguson(paid, prior=backwards).fit().total, model.fit().total)
    earlier = paid.drop_diagonals(2)
    moved = pickle.loads(pickle.dumps(model.fit())).model.with_triangle(earlier)
    assert_allclose(moved.fit().total, ga.BornhuetterFerguson(earlier, ratios[:8]).fit().total)


def test_an_origin_without_claims_yet_gets_its_prior():
    rows = [[40, 80, 100], [44, 78, 97.5], [36, 82], [0]]
    result = ga.BornhuetterFerguson(ga.Triangle.from_wide(rows, cumulative=True), prior=100).fit()
    assert_allclose(result.reserves["reserve"], [0, 0, 20, 60])


def test_a_loss_ratio_in_percent_is_questioned(paid):
    with pytest.warns(ga.GlmactWarning, match="70% is 0.7"):
        ga.BornhuetterFerguson(paid, 70).fit()


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda t: ga.BornhuetterFerguson(t), "either loss_ratio"),
        (lambda t: ga.BornhuetterFerguson(t, 0.7, prior=1), "either loss_ratio"),
        (lambda t: ga.BornhuetterFerguson(t, [0.7, 0.8]), "loss_ratio needs a number for each"),
        (lambda t: ga.BornhuetterFerguson(t, {1988: 0.7}), "no value for origins 1989"),
        (lambda t: ga.BornhuetterFerguson(t, -0.7), "negative"),
        (lambda t: ga.BornhuetterFerguson(t.with_exposure(None), 0.7), "no exposure"),
        (lambda t: ga.BornhuetterFerguson(t, 0.7, prior_cv=10), "0.1 for 10%"),
        (lambda t: ga.Benktander(t, 0.7, iterations=0), "iterations"),
        (lambda t: ga.CapeCod(t, trend=3), "0.03 for 3%"),
        (lambda t: ga.CapeCod(t, decay=1.5), "decay"),
        (lambda t: ga.CapeCod(t, pattern="mack"), "not known"),
        (lambda t: ga.CapeCod(t, pattern=ga.ChainLadder(t.drop_diagonals(1))), "another triangle"),
        (lambda t: ga.CapeCod(t, pattern=ga.ChainLadder(t, tail=1.1), tail=1.1), "not to both"),
        (lambda t: ga.CapeCod(t, tail=ga.Tail(1.1, sigma=1)), "Mack's model"),
        (lambda t: ga.CapeCod(t.with_exposure([0] + [1] * 9)), "no exposure for origin 1988"),
        (lambda t: ga.CapeCod(t, pattern=ga.ChainLadder(t, exclude=[(1988, 9)])), "step 9"),
    ],
)
def test_bad_arguments_are_refused(build, message, paid):
    with pytest.raises(ga.GlmactError, match=message):
        build(paid).fit()
