"""A tariff finds what was put into simulated policies, and nothing else."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import glmact as ga
from glmact.pricing.tariff import main_effects

POISSON = ga.families.Poisson()
LOG = ga.families.links.Log()
FORMULA = "claims ~ age + bonus + zone + noise"


def policies(seed, size=6000):
    """A curve in age, a spike at bonus 8, and young drivers in one zone."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"age": rng.integers(18, 60, size), "bonus": rng.integers(0, 20, size)})
    data["zone"] = rng.choice(["north", "o'clock", "south", "west"], size)
    data["noise"] = rng.choice(list("abc"), size)
    data["years"] = rng.uniform(0.5, 1.5, size)
    young = (data["age"] < 28) & (data["zone"] == "o'clock")
    data["risk"] = np.exp(
        20 / data["age"] + data["bonus"] / 30 + 0.7 * (data["bonus"] == 8) + young
    )
    data["claims"] = rng.poisson(0.3 * data["years"] * data["risk"])
    data["flat"] = rng.poisson(0.3 * data["years"])
    data["size"] = rng.gamma(1, 1000 * data["risk"])
    data["premium"] = rng.gamma(data["claims"], 1000) / data["years"]
    return data


TRAIN, TEST = policies(1), policies(2)


@pytest.fixture(scope="module")
def found():
    return ga.Tariff(FORMULA, TRAIN, exposure="years").fit(seed=1)


def error(predicted, truth):
    return float(np.std(np.log(predicted / truth)))


def test_it_finds_the_scale_and_the_interaction_and_leaves_out_noise(found):
    assert {"s(age)", "credibility(bonus)", "credibility(age, zone)"} <= set(found.smooths)
    assert found.smooths["credibility(age, zone)"].axes[0].breaks.tolist() == [28]
    assert "noise" not in found.formula
    assert error(found.predict(TEST, exposure=1), TEST["risk"]) < 0.1
    trial = found.trials.loc["credibility(age, zone)"]
    assert trial["decision"] == "added" and trial["gain"] > 3 * trial["se"]
    assert found.trials.loc["credibility(noise)", "decision"] == "no clear gain"


def test_its_formula_refits_by_hand_and_its_plan_agrees(found, tmp_path):
    again = ga.GLM(found.formula, TRAIN, POISSON, exposure="years").fit()
    assert_allclose(again.predict(TEST), found.predict(TEST), rtol=1e-12)
    found.rating_plan().save(tmp_path / "plan.json")
    plan = ga.RatingPlan.load(tmp_path / "plan.json")
    assert_allclose(plan.predict(TEST), found.predict(TEST), rtol=1e-3)
    assert np.isfinite(found.predict(TEST[:2].assign(zone="new", age=200, bonus=-1))).all()


def test_its_report_shows_the_search(found, tmp_path):
    assert found.plot("gains").axes[0].get_yticklabels()[0].get_text() == "s(age)"
    titles = [table.title for table in found.document().tables]
    assert titles.count("The search") == 1 and "Effects of credibility(age, zone)" in titles


@pytest.mark.parametrize("seed", [1, 2])
def test_it_finds_nothing_in_noise(seed):
    data = policies(seed, 3000)
    result = ga.Tariff("flat ~ age + bonus + zone", data, exposure="years").fit(seed=seed)
    assert result.formula == "flat ~ 1" and "The tariff is flat" in str(result.findings[0])
    assert_allclose(result.predict(data, exposure=1), data["flat"].sum() / data["years"].sum())


@pytest.mark.parametrize(
    ("response", "family", "weights"),
    [
        ("size", ga.families.Gamma(LOG), None),
        ("premium", ga.families.Tweedie(var_power=1.5), "years"),
    ],
)
def test_it_takes_claim_sizes_and_pure_premiums(response, family, weights):
    result = ga.Tariff(f"{response} ~ age + bonus + zone", TRAIN, family, weights=weights).fit()
    assert "credibility(age, zone)" in result.smooths
    assert error(result.predict(TEST), TEST["risk"]) < 0.13


def test_limits_and_fixed_terms_are_kept(capsys):
    fixed = "noise + s(age, shape='decreasing')"
    result = ga.Tariff(FORMULA, TRAIN, exposure="years", fixed=fixed).fit(progress=True)
    assert "Searching for a tariff" in capsys.readouterr().err
    assert result.formula.startswith(f"claims ~ {fixed} + ") and result.formula.count("age") == 1
    plain = ga.Tariff(FORMULA, TRAIN, exposure="years", max_interactions=0).fit()
    assert all(len(term.axes) == 1 for term in plain.smooths.values())


def test_copies_of_a_row_are_no_evidence_when_they_are_grouped():
    data = policies(3, 400).assign(policy=np.arange(400))
    tariff = ga.Tariff(
        "flat ~ age + zone", pd.concat([data] * 10), exposure="years", groups="policy"
    )
    assert tariff.fit().formula == "flat ~ 1"


def test_of_two_like_variables_one_stays():
    data = TRAIN.assign(months=12 * TRAIN["age"])
    result = ga.Tariff("claims ~ age + months", data, exposure="years", max_order=1).fit()
    assert ("s(age)" in result.smooths) != ("s(months)" in result.smooths)


def test_a_factor_too_large_for_a_table_is_a_random_term(monkeypatch):
    monkeypatch.setattr(main_effects, "MOST_LEVELS", 3)
    result = ga.Tariff("claims ~ age + zone", TRAIN[:1500], exposure="years", max_order=1).fit()
    again = ga.HGLM(result.formula, TRAIN[:1500], POISSON, exposure="years").fit()
    assert "zone" in result.variance_components and "The search" in str(result.summary())
    assert_allclose(again.predict(TEST), result.predict(TEST))
    idle = ga.Tariff("flat ~ zone", TRAIN[:1500], exposure="years").fit()
    assert idle.formula == "flat ~ 1" and idle.trials.loc["(1 | zone)", "pvalue"] > 0.05


def test_variables_of_every_kind_are_written_so_that_they_refit():
    data = TRAIN.assign(city=TRAIN["zone"] == "o'clock").rename(columns={"bonus": "bonus step"})
    data["band"] = pd.cut(data["age"], [17, 22, 27, 35, 45, 60])
    formula = 'claims ~ band + city + C(Q("bonus step")) + I(0 * age) + offset(log(years))'
    result = ga.Tariff(formula, data).fit()
    assert "split={'band': ['(27, 35]'" in result.formula
    assert result.trials.loc["I(0 * age)", "decision"] == "one value"
    again = ga.GLM(result.formula, data, POISSON).fit()
    assert_allclose(again.fittedvalues, result.fittedvalues)


def test_rows_without_a_response_or_a_fixed_variable_are_counted_once():
    data = TRAIN[:1000].assign(age=TRAIN["age"].where(TRAIN.index > 2))
    with pytest.warns(ga.GlmactWarning, match="3 rows dropped") as caught:
        result = ga.Tariff("claims ~ age + zone", data, exposure="years", fixed="age").fit()
    assert len(caught) == 1 and result.nobs == 997


def test_missing_values_are_rated_and_keep_their_rows():
    rng = np.random.default_rng(4)
    gaps = rng.random((4, 3000)) < 0.15
    data = TRAIN[:3000].assign(rate=np.exp(30 / TRAIN["age"][:3000].mask(gaps[0], 20) + gaps[1]))
    data["claims"] = rng.poisson(data["rate"] * np.where(gaps[2], 0.5, 1))
    data["rate"] *= np.where(gaps[2], 0.5, 1)
    data["age"] = data["age"].astype("Int64").mask(gaps[0])
    data["code"] = (data["bonus"] % 3).astype("category").mask(gaps[1])
    data["band"] = pd.cut(data["bonus"], [-1, 5, 10, 20]).mask(gaps[2])
    data["zone"] = data["zone"].mask(gaps[3])
    with pytest.warns(ga.GlmactWarning, match="Missing values are rated: age in"):
        result = ga.Tariff("claims ~ age + code + band + zone", data, max_order=1).fit()
    assert result.nobs == 3000 and "zone" not in result.formula
    assert error(result.predict(data), data["rate"]) < 0.05
    again = ga.GLM(result.formula, data, POISSON).fit()
    assert_allclose(again.predict(data), result.predict(data))
    plan = result.rating_plan()
    assert_allclose(plan.predict(data), result.predict(data), rtol=1e-3)
    blank = {"age": [None], "code": [None], "band": [None]}
    truth = 0.5 * np.exp(30 / 20 + 1)
    assert_allclose([result.predict(blank)[0], plan.predict(blank)[0]], truth, rtol=0.1)
    assert "(missing)" in result.smooths["credibility(filled(code))"].table().index


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("size ~ age", {"family": ga.families.Gamma()}, "log link"),
        ("claims ~ 1", {}, "names no rating variable"),
        ("claims ~ 0 + age", {}, "base rate"),
        ("claims ~ age + claims", {}, "is the response"),
        ("claims ~ age + C(years)", {}, "nearly every row"),
        ("claims ~ age", {"groups": "zone"}, "4 groups are too few"),
        ("claims ~ age", {"max_order": 9}, "from 1 to 4"),
        ("claims ~ age", {"fixed": ["zone"]}, "as a formula writes them"),
    ],
)
def test_a_mistake_is_named(formula, options, message):
    with pytest.raises(ga.GlmactError, match=message):
        ga.Tariff(formula, TRAIN, **options).fit()
