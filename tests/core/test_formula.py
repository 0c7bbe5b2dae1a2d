import pickle

import numpy as np
import pandas as pd
import patsy
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import glmact as ga
from glmact.core.formula import parse_formula
from glmact.core.frame import ModelFrame


def table(size=60):
    rng = np.random.default_rng(0)
    return pd.DataFrame(
        {
            "y": rng.gamma(2, size=size),
            "x": rng.normal(size=size),
            "z": rng.uniform(1, 2, size),
            "a": rng.choice(list("pqr"), size).astype(object),
            "b": rng.integers(0, 4, size),
            "two words": rng.normal(size=size),
        }
    )


@pytest.mark.parametrize("size", [60, 30_000])
@pytest.mark.parametrize(
    "terms",
    [
        "1",
        "x + a",
        "(x + a + z)**2 - x:z",
        "a * C(b) + x:a + z",
        "0 + a + C(b, Sum)",
        "a:C(b) + x:z",
        "bs(x, df=4):a + center(z) + C(b, Treatment(2))",
        "cr(z, df=3) - 1 + I(x > 0) + Q('two words')",
        "C(a, levels=['r', 'p', 'q']) + C(b, Poly) * np.log(z)",
    ],
)
def test_designs_equal_patsys(terms, size):
    data = table(size)
    frame, expected = ModelFrame(f"y ~ {terms}", data), patsy.dmatrix(terms, data)
    assert frame.design.names == expected.design_info.column_names
    np.testing.assert_allclose(frame.matrix.toarray(), expected, atol=1e-13)
    weights = data["z"].to_numpy()
    np.testing.assert_allclose(
        frame.matrix.gram(weights), (expected.T * weights) @ expected, atol=1e-7
    )
    restored = pickle.loads(pickle.dumps(frame))
    np.testing.assert_allclose(restored.design.encode(data[:7]).toarray(), expected[:7], atol=1e-13)


def test_large_factor_stays_sparse():
    data = pd.DataFrame({"y": 1.0, "x": np.arange(20_000.0), "g": np.arange(20_000) % 1_000})
    matrix = ModelFrame("y ~ C(g) + C(g):x", data).matrix
    assert matrix.table.nnz + matrix.body.nnz < 25_000


def test_random_terms_and_offsets():
    parsed = parse_formula("y ~ (1 + x | a/b) + z + offset(log(z)) + (0 + z | Q('|')) - 1")
    assert parsed.terms == (("z",),)
    assert parsed.offsets == ("offset(log(z))",)
    assert [(term.name, term.terms) for term in parsed.random] == [
        ("a", ((), ("x",))),
        ("a:b", ((), ("x",))),
        ("|", (("z",),)),
    ]


def test_nested_groups_keep_reused_labels_apart():
    data = pd.DataFrame({"y": 1.0, "a": list("uuvv"), "b": [1, 2, 1, 1]})
    nested = ModelFrame("y ~ (1 | a/b)", data).random[1]
    assert nested.codes.tolist() == [0, 1, 2, 2]
    assert nested.encode(pd.DataFrame({"a": ["v", "v"], "b": [1, 2]}))[0].tolist() == [2, -1]


@settings(max_examples=500)
@given(
    st.lists(
        st.sampled_from([*"()|/:*+-~ 10'\"[],.^#\\\n", "x", "g", "(1|g)", "offset(x)"]), max_size=12
    )
)
def test_any_text_parses_or_is_refused(tokens):
    try:
        parsed = parse_formula("y ~ " + "".join(tokens))
    except ga.GlmactError:
        return
    assert all(term.groups and term.terms for term in parsed.random)
    for code in parsed.expressions:
        compile(code, "formula", "eval")


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y", "response ~ terms"),
        ("y ~ x + (1 | a", "unmatched"),
        ("y ~ x | a", "bracket of its own"),
        ("y ~ (1 || a)", "uncorrelated"),
        ("y ~ I(b^2)", r"\*\* for a power"),
        ("y ~ x + x**2", "no arithmetic"),
        ("y ~ x*x", "no arithmetic"),
        ("y ~ x - z", "no arithmetic"),
        ("y - z ~ x", "no arithmetic"),
        ("y**2 ~ x", "no arithmetic"),
        ("y ~ (x**2 | a)", "no arithmetic"),
        ("y ~ factor(b)", r"Write C\(x\)"),
        ("y ~ X", "Did you mean 'x'"),
        ("y ~ id", "not a column"),
        ("y ~ two words", r"Q\("),
        ("y ~ log(x)", "infinite or undefined in rows"),
        ("a ~ x", "holds text"),
        ("y ~ x:offset(z)", "interaction"),
    ],
)
def test_mistakes_are_named(formula, message):
    with pytest.raises(ga.GlmactError, match=message):
        ModelFrame(formula, table())


def test_users_functions_and_variables_are_seen():
    cap, C = 0.5, "not patsy's C"  # noqa: F841

    def capped(values):
        return np.minimum(values, cap)

    frame = ModelFrame("y ~ capped(x) + I(z * cap) + C(b)", table())
    assert frame.matrix.toarray()[:, -2].max() == cap


def test_narrow_integers_do_not_wrap():
    data = pd.DataFrame({"y": 1.0, "age": np.array([20, 90], dtype=np.int8)})
    assert ModelFrame("y ~ 0 + I(age**2)", data).matrix.toarray().ravel().tolist() == [400, 8100]


def test_text_among_numbers_is_not_made_a_factor():
    data = pd.DataFrame({"y": 1.0, "x": [1.0, "n/a", 3.0]})
    with pytest.raises(ga.GlmactError, match="mixes numbers with text, in row 1"):
        ModelFrame("y ~ x", data)
