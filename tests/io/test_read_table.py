import gzip
import io
import zipfile

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import glmact as ga
from glmact.io import source


def read(text, **options):
    return ga.read_table(io.StringIO(text), **options)


@pytest.mark.parametrize("name", ga.datasets.catalog().index)
def test_clean_files_read_as_in_pandas(name):
    found, expected = ga.read_table(ga.datasets.path(name)), ga.datasets.load(name)
    pd.testing.assert_frame_equal(found, expected, check_dtype=False)


@pytest.mark.parametrize(
    ("cell", "value"),
    [
        ("1,234,567", 1234567),
        ("1.234.567,5", 1234567.5),
        ("12,34,567", 1234567),
        ("1 234,5 €", 1234.5),
        ("CHF 1'234.50", 1234.5),
        ("($1,234)", -1234),
        ("\u22120,125", -0.125),
        ("12.5-", -12.5),
        ("7,5 %", 0.075),
        ("1,5E+03", 1500),
        ("1234,567", 1234.567),
    ],
)
def test_numbers(cell, value):
    assert read(f"a;b\n1;{cell}\n")["b"][0] == value


def test_one_column_settles_another():
    assert read("a;b\n1,5;1.234\n")["b"][0] == 1234
    assert read("a;b\n1;1.234\n", decimal=".")["b"][0] == 1.234
    assert read("a,b\n13/01/2020,01/02/2020\n")["b"][0] == pd.Timestamp("2020-02-01")
    with pytest.raises(ga.GlmactError, match="both decimal marks"):
        read("a;b;c\n1,5;1.5;1.234\n")
    with pytest.raises(ga.GlmactError, match="does not fit"):
        read("a;b\n1;1,5\n", decimal=".")


def test_single_columns():
    assert read("loss\n1,5\n20,25\n3\n")["loss"].tolist() == [1.5, 20.25, 3]
    assert read("Gross loss\n1 500\n20 250\n")["Gross loss"].tolist() == [1500, 20250]


def test_labels_stay_labels():
    table = read("code,region,cover,n\n01,NA,Total,1\n001,EU,Partial,2\n1,None,Total,3\n")
    assert table.to_numpy()[:, :3].T.tolist() == [
        ["01", "001", "1"],
        ["NA", "EU", "None"],
        ["Total", "Partial", "Total"],
    ]


def test_text_among_numbers_is_named_and_never_becomes_a_factor():
    with pytest.warns(ga.GlmactWarning, match="text among its numbers in row 3"):
        table = read("y,x\n1,1\n2,oops\n3,3\n4,4\n")
    with pytest.raises(ga.GlmactError, match="'oops'"):
        ga.GLM("y ~ x", table)


def test_text_from_a_file_is_never_run(tmp_path):
    code = f"open({str(tmp_path / 'ran')!r},'w')"
    table = read(f'y;g;"{code}";coût réel\n1;"{code}";1;2\n2;b;2;1\n4;b;3;5\n3;b;3;7\n')
    result = ga.GLM("y ~ g + Q('coût réel')", table, weights=code).fit()
    assert np.isfinite(result.predict(table)).all()
    assert not list(tmp_path.iterdir())


def test_decompression_is_limited(monkeypatch):
    monkeypatch.setattr(source, "MAX_BYTES", 10_000)
    archive = io.BytesIO()
    with zipfile.ZipFile(archive, "w", zipfile.ZIP_DEFLATED) as book:
        book.writestr("xl/worksheets/sheet1.xml", "0" * 20_000)
    for data in (gzip.compress(b"1,2\n" * 5_000), archive.getvalue()):
        with pytest.raises(ga.GlmactError, match="limit"):
            ga.read_table(io.BytesIO(data))


@pytest.mark.parametrize(
    "start", [b"\x1f\x8b", b"PK\x03\x04", b"PAR1", b"\xd0\xcf\x11\xe0", b"\x89PNG"]
)
def test_damaged_files_are_refused(start):
    with pytest.raises(ga.GlmactError):
        ga.read_table(io.BytesIO(start + bytes(range(256))))


@pytest.mark.filterwarnings("ignore::glmact.GlmactWarning")
@settings(max_examples=300)
@given(
    st.lists(
        st.sampled_from([*',,;\n\n\t "-.12', "origin", "dev", "Total", "2019", "1/2/2020"]),
        max_size=30,
    )
)
def test_any_text_is_read_or_refused(tokens):
    try:
        triangle = ga.read_triangle(io.StringIO("".join(tokens)), cumulative=True)
    except ga.GlmactError:
        return
    assert triangle.ages.any()


def test_units_and_rules_are_left_out():
    with pytest.warns(ga.GlmactWarning, match="rows 2, 5"):
        table = read("age,paid\n-,[EUR]\n1,5\n2,6\n=====\n")
    assert table.to_dict("list") == {"age": [1, 2], "paid": [5, 6]}


@pytest.mark.parametrize("text", ["12.5\n13.2\n100.1", "2020-01-03,12.5\n2020-01-04,13.2"])
def test_a_first_row_of_data_is_not_taken_for_the_header(text):
    with pytest.raises(ga.GlmactError, match="Add a header"):
        read(text)
    assert list(read("12,24,36\n5,7,8\n6,9,")) == ["12", "24", "36"]


@pytest.mark.parametrize(
    ("text", "note"),
    [
        ("id,loss\n1,$100\n2,€200\n3,EUR 5", "mixes EUR, USD"),
        ("born,n\n13/01/45,1\n15/01/75,2", "read as 2045 .* row 2"),
        ("zone,n\nA,1\nB,2\nTotal,3\nC,4\nTotal,4", "'Total' .* adds up .* rows 4, 6"),
    ],
)
def test_doubtful_readings_are_warned_of(text, note):
    with pytest.warns(ga.GlmactWarning, match=note):
        read(text)


def test_dates_that_excel_converted_in_part(tmp_path):
    dates = [pd.Timestamp("2020-01-02"), "13/02/2020", pd.Timestamp("2020-03-02")]
    pd.DataFrame({"date": dates, "n": [5, 6, 7]}).to_excel(tmp_path / "a.xlsx", index=False)
    with pytest.warns(ga.GlmactWarning, match="takes days for months"):
        ga.read_table(tmp_path / "a.xlsx")


@pytest.mark.parametrize("first", ["#DIV/0!", "NaN"])
@pytest.mark.filterwarnings("ignore:.*text among its numbers")
def test_a_bad_first_value_is_not_taken_for_the_header(first):
    assert read(f"loss\n{first}\n1.5\n2.5").shape == (3, 1)
    assert list(read(f"zone,loss\nA,{first}\nB,1.5\nC,2.5")) == ["zone", "loss"]
    with pytest.warns(ga.GlmactWarning, match="'unknown' in row 2 is read as the header"):
        read("loss\nunknown\n1.5\n2.5")
