"""A plan predicts as its model does, whatever the formula holds, or is refused by name."""

import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import glmact as ga
from glmact.pricing.rating import tabulation

pytestmark = pytest.mark.filterwarnings("ignore::glmact.GlmactWarning")
F = ga.families
EDGES = [0, 24.5, 40, 65, 200]
REGIONS = {"A": "north", "B": "north", "C": "south", "D": "east", "E": "east"}


def own_bands(values):
    return np.select([values < 9_876.5, values <= 20_000], ["low", "middle"], "high")


def fit(terms, data, **options):
    model = ga.HGLM if "|" in terms else ga.GLM
    options = {"exposure": "years"} | options
    return model(f"claims ~ {terms}", data, F.Poisson(), **options).fit()


def reloaded(plan):
    file = io.BytesIO()
    plan.save(file)
    return ga.RatingPlan.load(io.BytesIO(file.getvalue()))


EXACT = [
    "1",
    "zone * fuel + young + C(power)",
    "0 + C(zone, Sum) + zone:fuel + C(power, Poly)",
    "age + score + np.log(value)",
    "zone * age + score:power",
    "pd.cut(age, EDGES) * fuel + pd.cut(value, [0, 1e4, 2e4, np.inf], right=False)",
    "own_bands(value) + C(age // 10) + C(np.minimum(power, 9))",
    "np.minimum(age, 30) + I(age > 60) + np.where(score < 0.123, 1.0, 0.0) + I(power == 7)",
    "I((age < 30) & (zone == 'A')) + zone.map(REGIONS) + C(power.astype(str))",
    "zone + offset(np.log(value)) + offset(np.where(fuel == 'diesel', 0.2, 0))",
    "I(score - score.mean()) + standardize(age) + np.log(value * power)",
    "zone + (1 | fleet)",
    "score + (1 + score | fleet) + (1 | zone/fuel)",
    "(1 | pd.cut(age, EDGES)) + (1 | zone:I(power > 7))",
]
CURVED = [
    "age + I(age**2) + np.sqrt(value) + I(age < 25)",
    "bs(age, df=5) + cr(score, df=4, constraints='center') + np.log1p(value)",
    "fuel * cr(np.log(value), df=3, constraints='center') + np.exp(score / 3)",
    "te(cr(age, df=3), cr(power, df=3), constraints='center')",
    "I(age / power) + zone",
    "zone + (0 + I(score**2) | fleet)",
    "s(age, by=fuel) + fuel + s(value, beyond='linear') + s(score, shape='increasing')",
    "s(age) + s(age, score) + (1 | fleet)",
]


@pytest.mark.parametrize("terms", EXACT + CURVED)
def test_a_saved_plan_predicts_as_its_model(terms, policies, others):
    result = fit(terms, policies)
    plan = result.rating_plan()
    expected = result.predict(others)
    found = plan.predict(others)
    assert_allclose(found, expected, rtol=1e-9 if terms in EXACT else 1e-3)
    assert reloaded(plan).predict(others).equals(found)


def test_band_edges_are_exact_to_the_last_bit(policies):
    result = fit("own_bands(value) + pd.cut(age, EDGES)", policies)
    edges = {"value": [9_876.5, 20_000], "age": [24.5, 65.0]}
    rows = {
        name: np.r_[x, np.nextafter(x, 0), np.nextafter(x, np.inf)] for name, x in edges.items()
    }
    plan = reloaded(result.rating_plan())
    assert_allclose(plan.predict(rows, exposure=1), result.predict(rows, exposure=1), rtol=1e-12)
    assert list(plan["value"].index) == ["(-inf, 9876.5)", "[9876.5, 20000]", "(20000, inf)"]
    assert list(plan["age"].index) == ["(0, 24.5]", "(24.5, 40]", "(40, 65]", "(65, 200]"]


def test_curves_go_past_the_data_as_the_model_does_or_are_flagged(policies):
    rows = pd.DataFrame({"age": [0, 17.5, 33.3, 95, 400], "years": 1.0})
    for terms in ("age", "cr(age, df=4, constraints='center')", "np.minimum(age, 90)"):
        result = fit(terms, policies)
        assert_allclose(result.rating_plan().predict(rows), result.predict(rows), rtol=1e-3)
    result = fit("age + I(age**2)", policies)
    scored = result.rating_plan().score(rows)
    assert_allclose(scored["prediction"][:4], result.predict(rows[:4]), rtol=1e-3)
    assert np.isnan(scored["prediction"][4]) and "outside" in scored["flag"][4]
    spline = fit("bs(age, df=4)", policies).rating_plan()
    assert spline.predict(rows).isna().tolist() == [True, True, False, True, True]


def test_the_tolerance_sets_the_error_and_the_size(policies):
    result = fit("cr(score, df=5, constraints='center') + np.sqrt(value)", policies)
    sizes = []
    for tolerance in (1e-2, 1e-5):
        plan = result.rating_plan(tolerance=tolerance)
        assert_allclose(plan.predict(policies), result.fittedvalues, rtol=tolerance)
        sizes.append(len(plan["value"]))
    assert 5 * sizes[0] < sizes[1]


def test_tables_for_whole_numbers_have_no_other_knots(policies, others):
    result = fit("cr(age, df=5, constraints='center') * I(power**2) + np.sqrt(value)", policies)
    plan = result.rating_plan(whole_numbers=True)
    assert_allclose(plan.predict(others), result.predict(others), rtol=1e-3)
    labels = plan["age:power"].index.to_frame().to_numpy()
    assert (labels == labels.round()).all()


def test_bases_are_at_the_largest_exposure_and_interactions_are_one_there(policies):
    result = fit("zone * fuel + pd.cut(age, EDGES) + zone * score", policies)
    plan = result.rating_plan()
    exposure = policies.groupby("zone")["years"].sum()
    assert_allclose(plan["zone"]["volume"], exposure)
    assert plan["zone"].loc[exposure.idxmax(), "relativity"] == 1
    assert plan["age"].loc["(40, 65]", "relativity"] == 1
    pairs = plan["zone:fuel"]["relativity"].unstack()
    assert_allclose([*pairs.loc["C"], *pairs["petrol"]], 1, rtol=1e-12)
    score = plan["score"]["relativity"].sub(1).abs().idxmin()
    base = {"zone": "C", "fuel": "petrol", "age": 50, "score": score, "years": 1}
    assert abs(score) < 0.1 and plan.base_rate == pytest.approx(result.predict(base).iloc[0])


def test_a_new_group_gets_the_collective_and_a_nested_one_its_parent(policies, others):
    result = fit("score + (1 | zone/fleet)", policies, effects="normal")
    rows = others[:4].assign(zone=["A", "Z", "A", "B"], fleet=[999, 100, 101, 999])
    plan = result.rating_plan()
    assert_allclose(plan.predict(rows), result.predict(rows), rtol=1e-9)
    assert plan.score(rows)["flag"].str.contains("collective").tolist() == [1, 1, 0, 1]


def test_credibility_tables_are_small_and_give_new_levels_what_the_model_does(policies, others):
    pairs = "s(score, fleet, kind='credibility', split={'score': [0], 'fleet': [101, 117]})"
    result = fit(f"s(zone, kind='credibility') + s(age, kind='fused') + {pairs}", policies)
    plan = reloaded(result.rating_plan())
    rows = pd.concat([others, others[:9].assign(zone="Z", fleet=999, age=33.5)])
    assert_allclose(plan.predict(rows), result.predict(rows), rtol=1e-9)
    assert plan["zone"]["relativity"]["C"] == 1 and plan["zone"].index[-1] == "(other)"
    assert len(plan["score:fleet"]) <= 6
    assert "not priced" in plan.score(others[:1].assign(zone="a "))["flag"][0]


def test_gamma_effects_are_their_own_relativities(policies):
    result = fit("zone + (1 | fleet)", policies, effects="conjugate")
    table = result.rating_plan()["fleet"]["relativity"]
    assert_allclose(table, [*result.random_effects["fleet"]["estimate"], 1], rtol=1e-12)


def test_a_formula_that_fills_missing_values_keeps_them(policies, others):
    def holed(data):
        return data.assign(age=data["age"].where(data.index % 9 > 0), zone=data["zone"].shift())

    result = fit("age.fillna(40) + age.isna() + zone.fillna('A')", holed(policies))
    plan = reloaded(result.rating_plan())
    assert_allclose(plan.predict(holed(others)), result.predict(holed(others)), rtol=1e-9)


def row_by_row(result, rows):
    """Return the model's predictions, with NaN for each row that it refuses."""
    found = np.full(len(rows), np.nan)
    for at in range(len(rows)):
        try:
            found[at] = result.predict(rows.iloc[[at]]).iloc[0]
        except ga.GlmactError:
            continue
    return found


@pytest.mark.parametrize("terms", ["zone * fuel", "zone + fuel", "zone:fuel + fuel * score"])
def test_levels_at_their_limit_are_zero_and_empty_cells_have_no_price(terms, policies):
    data = policies[(policies["zone"] != "B") | (policies["fuel"] != "diesel")]
    data = data.assign(claims=data["claims"].where(data["zone"] != "C", 0))
    result = fit(terms, data)
    rows = policies.drop_duplicates(["zone", "fuel"])
    plan = reloaded(result.rating_plan())
    assert_allclose(plan.predict(rows), row_by_row(result, rows), rtol=1e-9)
    with pytest.warns(ga.GlmactWarning, match="zone = 'C'.* has a relativity of zero"):
        assert (plan.predict(rows)[rows["zone"] == "C"] == 0).all()
    assert "free" in " ".join(map(str, plan.findings))


@pytest.mark.parametrize(
    "terms",
    [
        "zone + region",
        "zone + northern",
        "age + power + total",
        "C(power) + index",
        "age + I(2 * age)",
    ],
)
def test_aliased_columns_price_only_the_policies_that_the_model_does(terms, policies, others):
    def derived(data):
        return data.assign(
            region=data["zone"].map(REGIONS),
            northern=data["zone"].isin(["A", "B"]) * 1,
            total=data["age"] + data["power"],
            index=1.05 ** data["power"],
        )

    result = fit(terms, derived(policies))
    plan = reloaded(result.rating_plan())
    assert_allclose(plan.predict(derived(others)), result.predict(derived(others)), rtol=1e-9)
    broken = derived(others[:8]).assign(zone=list("ABCDABCD"), power=7)
    assert_allclose(plan.predict(broken), row_by_row(result, broken), rtol=1e-9)


def test_a_slope_that_one_policy_cannot_show_is_not_priced(policies):
    data = policies.assign(zone=policies["zone"].where(policies["claims"] < 5, "Z"))
    data = data[(data["zone"] != "Z") | ~data["zone"].duplicated()]
    result = fit("zone * age", data)
    only = data[data["zone"] == "Z"]
    rows = pd.concat([only, only.assign(age=only["age"] + 1), data[:3]])
    assert_allclose(result.rating_plan().predict(rows), row_by_row(result, rows), rtol=1e-9)


def test_offsets_and_exposures_are_applied_as_in_the_fit(policies, others):
    by_column = fit("zone", policies, offset="score")
    assert_allclose(by_column.rating_plan().predict(others), by_column.predict(others), rtol=1e-9)
    logged = fit("zone + offset(np.log(years))", policies, exposure=None)
    assert_allclose(logged.rating_plan().predict(others), logged.predict(others), rtol=1e-9)
    by_array = fit("zone", policies, exposure=policies["years"].to_numpy()).rating_plan()
    with pytest.raises(ga.GlmactError, match="per unit of exposure"):
        by_array.predict(others)
    assert_allclose(by_array.predict(others, exposure="years"), logged.predict(others), rtol=1e-7)


def test_levels_that_are_dates_or_intervals_survive_the_file(policies, others):
    def dressed(data):
        start = pd.Timestamp("2020-01-01") + pd.to_timedelta(data["power"], "D")
        return data.assign(band=pd.cut(data["age"], EDGES), start=start)

    result = fit("band + C(start)", dressed(policies))
    found = reloaded(result.rating_plan()).predict(dressed(others))
    assert_allclose(found, result.predict(dressed(others)), rtol=1e-9)
    with pytest.raises(ga.UndefinedError, match=r"dates in start.*column of the data"):
        fit("C(start.dt.day)", dressed(policies)).rating_plan()


@pytest.mark.parametrize(
    ("terms", "options", "message"),
    [
        ("value.rank()", {}, "depends on which rows"),
        ("I(score > power / 8)", {}, "score > power.*column of the data"),
        ("zone", {"offset": np.zeros(3000)}, "offset was given as an array"),
    ],
)
def test_what_is_no_table_is_refused_by_name(terms, options, message, policies):
    with pytest.raises(ga.UndefinedError, match=message):
        fit(terms, policies, **options).rating_plan()


def test_another_link_is_refused(policies):
    with pytest.raises(ga.UndefinedError, match="log link"):
        ga.GLM("cost ~ zone", policies).fit().rating_plan()


def test_credibility_tables_take_labels_of_any_type(policies):
    data = policies.assign(code=policies["zone"].map(ord).astype("category"))
    data["day"] = pd.to_datetime(data["code"].astype(int), unit="D")
    data["band"] = pd.cut(data["age"], [17, 25, 40, 70])  # older drivers have none
    for term in ["code, young", "C(day)", "filled(band)"]:
        result = fit(f"s({term}, kind='credibility')", data)
        plan = reloaded(result.rating_plan())
        assert len(plan.names) == 1
        assert_allclose(plan.predict(data), result.predict(data), rtol=1e-9)


def test_a_surface_too_fine_to_list_is_listed_at_whole_numbers(policies, others, monkeypatch):
    monkeypatch.setattr(tabulation, "_MOST_FINE_CELLS", 100)
    result = fit("I(np.sin(age / 9) * np.log(power))", policies)
    plan = result.rating_plan()
    assert "power:age bends so much" in str(plan.findings[0])
    assert_allclose(plan.predict(others), result.predict(others), rtol=1e-3)
