"""A plan's file holds no data and no code, and a damaged one is refused in words."""

import io
import json
from copy import deepcopy
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import glmact as ga
from glmact.pricing.rating import storage

SAMPLE = Path(__file__).with_name("plan_version_1.json")
ROWS = pd.DataFrame(
    {
        "zone": ["A", "B", "B"],
        "age": [25, 25.5, np.nan],
        "value": [10, 1000, 100],
        "fleet": [7, 8, 7],
        "years": [1, 0.5, 2],
    }
)


def load(content):
    return ga.RatingPlan.load(
        io.BytesIO(content if isinstance(content, bytes) else content.encode())
    )


def test_the_first_version_of_the_format_is_still_read():
    # By hand from the file: base rate, zone, age, value ** 0.5 / 10, fleet and exposure.
    expected = [200 * 1.5 * 2 * 10**-0.5 * 0.8, 200 * 10**0.5 * 0.5, 200 * 1.25 * 0.8 * 2]
    assert_allclose(ga.RatingPlan.load(SAMPLE).predict(ROWS), expected)


def test_the_file_holds_no_row_and_no_code(policies, tmp_path):
    data = policies.assign(customer="Simulated Customer")
    formula = "claims ~ zone + np.sqrt(value) + cr(score, df=3, constraints='center')"
    plan = ga.GLM(formula, data, ga.families.Poisson(), exposure="years").fit().rating_plan()
    plan.save(tmp_path / "plan.json")
    text = (tmp_path / "plan.json").read_text()
    assert not any(word in text for word in ("Customer", "sqrt", "cr(", "~"))
    for table in json.loads(text)["tables"][1:]:
        assert not np.isin(table["axes"][0]["knots"], data[table["name"]]).any()
    assert len(text) < 15_000


def test_the_workbook_holds_every_cell_as_a_number(policies, tmp_path):
    formula = "claims ~ zone * fuel + np.log1p(value)"
    plan = ga.GLM(formula, policies, ga.families.Poisson()).fit().rating_plan()
    plan.save(tmp_path / "plan.xlsx")
    book = openpyxl.load_workbook(tmp_path / "plan.xlsx")
    assert book["Base rate"]["B4"].value == pytest.approx(plan.base_rate, rel=1e-14)
    curve = np.array(list(book["value"].values)[3:], dtype=float)
    assert_allclose(curve[:, :2], plan["value"].reset_index().iloc[:, :2])
    grid = np.array([row[1:3] for row in list(book["zone fuel"].values)[3:]], dtype=float)
    assert_allclose(grid, plan["zone:fuel"]["relativity"].unstack())
    with pytest.raises(ga.GlmactError, match=r"workbook.*\.json"):
        ga.RatingPlan.load(tmp_path / "plan.xlsx")
    with pytest.raises(ga.GlmactError, match=r"\.json or \.xlsx"):
        plan.save(tmp_path / "plan.pickle")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda text: text.replace('"version": 1', '"version": 2'), "newer.*Upgrade"),
        (lambda text: text.replace("200", "300"), "checksum"),
        (lambda text: text.replace("200.0", "NaN"), "NaN"),
        (lambda text: text.replace('"error"', '"base_rate"'), "twice"),
        (lambda text: text[:300], "damaged"),
        (lambda text: "", "damaged"),
        (lambda text: "[" * 200_000, "damaged"),
        (lambda text: '{"a": 1}', "not a rating plan"),
        (lambda text: b"\x80\x04N.", "pickle"),
    ],
)
def test_a_damaged_or_newer_file_is_named(change, message):
    with pytest.raises(ga.GlmactError, match=message):
        load(change(SAMPLE.read_text()))


def test_another_layout_or_encoding_is_the_same_plan():
    text = json.dumps(json.loads(SAMPLE.read_text()), indent=1, sort_keys=True)
    for encoding in ("utf-8-sig", "utf-16"):
        assert load(text.encode(encoding)).params.equals(ga.RatingPlan.load(SAMPLE).params)


def test_a_file_past_the_limit_is_refused_unread(tmp_path):
    with (tmp_path / "large.json").open("wb") as file:
        file.truncate(storage.MOST_BYTES + 1)
    with pytest.raises(ga.GlmactError, match="over 50 MB"):
        ga.RatingPlan.load(tmp_path / "large.json")
    with pytest.raises(ga.GlmactError, match="cannot be read"):
        ga.RatingPlan.load(tmp_path / "absent.json")


def test_no_change_of_bytes_gives_another_price():
    rng = np.random.default_rng(0)
    content = SAMPLE.read_bytes()
    expected = load(content).predict(ROWS)
    refused = 0
    for _ in range(500):
        damaged = bytearray(content)
        damaged[rng.integers(len(damaged))] = rng.choice([*b"0123456789-.e", rng.integers(256)])
        try:
            assert load(bytes(damaged)).predict(ROWS).equals(expected)
        except ga.GlmactError:
            refused += 1
    assert refused > 450


def places(node):
    for key in list(node) if isinstance(node, dict) else range(len(node)):
        yield node, key
        if isinstance(node[key], dict | list):
            yield from places(node[key])


def test_an_edited_file_is_refused_or_gives_a_plan_that_works():
    rng = np.random.default_rng(1)
    sample = json.loads(SAMPLE.read_text())
    del sample["checksum"]
    values = [None, True, -1, 0, 2, 1e308, 10**400, "", "__import__('os')", [], [[]], {}, [1, 1]]
    outcomes = set()
    for _ in range(400):
        document = deepcopy(sample)
        found = list(places(document))
        node, key = found[rng.integers(len(found))]
        node[key] = values[rng.integers(len(values))]
        if rng.random() < 0.15:
            del node[key]
        try:
            plan = load(json.dumps(document))
            scored = plan.score(ROWS)
        except ga.GlmactError:
            outcomes.add("refused")
            continue
        assert ((scored["prediction"] >= 0) | (scored["flag"] != "")).all()
        assert "without a checksum" in plan.history[-1] and plan.conventions and plan.facts()
        outcomes.add("read")
    assert outcomes == {"read", "refused"}
