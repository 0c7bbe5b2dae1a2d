"""Labels that look like numbers, and long files, which must read just as short ones do."""

import io

import numpy as np
import pandas as pd
import pytest

import glmact as ga
from glmact.core.errors import held_warnings
from glmact.io import bulk, scan
from glmact.io.numerals import Cells, readings


def read(text, **options):
    """Return the table or the refusal, and the warnings."""
    with held_warnings() as notes:
        try:
            table = ga.read_table(io.BytesIO(text.encode()), **options)
        except ga.GlmactError as error:
            return str(error), []
    return table, sorted(str(note.message) for note in notes)


def column(name, cells, **options):
    table, notes = read(f"{name},n\n" + "".join(f"{cell},1\n" for cell in cells), **options)
    return table[name].tolist(), " ".join(notes)


@pytest.mark.parametrize(
    ("name", "cells"),
    [
        ("zone", "1.1 1.2 1.10"),
        ("rate class", "250.0 250.00 3"),
        ("section", "1.2 1.10 2.3"),
        ("code", "1E3 1000 7"),
        ("g", "1.1 1.2 1.10 2.1"),
        ("g", "3.5 3.50 3.5 3.50 3.5 3.50"),
        ("policy", "00123 00456-1 00789"),
        ("x", "00123 00456.1 00789"),
        ("x", "01 02 -1"),
        ("x", "007 - 12"),
        ("x", "12345678901234567 12345678901234568 12-1"),
    ],
)
def test_labels_keep_their_spelling(name, cells):
    assert column(name, cells.split())[0] == cells.split()


@pytest.mark.parametrize(
    ("name", "cells", "note"),
    [
        ("paid", "1.1 1.10 2", ""),
        ("x", "5 5.0 0.25", ""),
        ("x", "100.5 100.50 73.25", "give labels="),
        ("amount", "007 -120 012", ""),
        ("x", "05 7.5 12", "give labels="),
    ],
)
def test_amounts_stay_numbers(name, cells, note):
    values, said = column(name, cells.split())
    assert values == [float(cell) for cell in cells.split()]
    assert note in said if note else not said
    assert column(name, cells.split(), labels=name.upper()) == (cells.split(), "")


def test_reading_by_shape_equals_reading_each_cell():
    rng = np.random.default_rng(0)
    marks = [*"00123456789" * 3, *",,.. -(%$e'", "\uff13"]
    cells = ["".join(rng.choice(marks, rng.integers(1, 9))).strip() for _ in range(3_000)]
    cells += [str(x) for x in rng.lognormal(0, 20, 200)] + ["(1.234,50 €)", "0,5 %", "-inf"]
    found = Cells.read(pd.Series(cells))
    expected = np.array([readings(cell) for cell in found.cells])
    np.testing.assert_array_equal(np.c_[found.point, found.comma], expected)


COUNT = 600
#: A change to one cell in the middle of a file, and whether the fast reader still takes the file.
CHANGES = [
    *[
        (0, "2E1", True),
        (0, "007", True),
        (0, "12345678901234567", True),
        (0, "", True),
        (0, "Total", False),
    ],
    *[(1, "n/a", True), (1, "nA", True), (1, "oops", True), (1, "-", True), (1, "inf", True)],
    *[(1, "(5)", True), (1, " 5 ", True), (1, '"1,5"', None), (1, "1.5", None), (1, "1,234", None)],
    *[(2, '"a ""b""\nc"', True), (2, "", True), (2, "NA", True), (2, '5" pipe', False)],
    *[(3, "1{}10", True), (3, '"1{}10"', True), (4, "31/02/2020", True), (4, "x\n", False)],
    *[(5, "", True), (5, " P 1 ", True), (5, "12", True), (5, "Grand total", None)],
    *[(5, "P9\n", True), (5, "P9\n\n \n{1}{1}{1}", True), (5, "P9\n\nHome{1}{1}{1}{1}{1}", None)],
    (5, "P9\n\nHome{1}{1}{1}{1}{1}\na{1}b{1}c{1}d{1}e{1}f", False),
]


@pytest.mark.parametrize(("at", "cell", "is_fast"), CHANGES)
def test_a_long_file_reads_as_a_short_one(monkeypatch, at, cell, is_fast):
    delimiter, mark = ",." if CHANGES.index((at, cell, is_fast)) % 2 else ";,"
    rng = np.random.default_rng(1)
    rows = [
        [
            str(row),
            f"{cost:.2f}".replace(".", mark),
            "AB"[row % 2],
            f"1{mark}{row % 3 + 1}",
            "13/01/2020",
            f"P-{row:05}",
        ]
        for row, cost in enumerate(rng.gamma(2, 500, COUNT))
    ]
    rows[400][at] = cell.format(mark, delimiter)
    lines = [
        "Motor",
        delimiter.join(["id", "cost", "région", "g", "start", "policy"]),
        *map(delimiter.join, rows),
    ]
    text = "\r\n".join([*lines, "", "Source: simulated"])
    expected, notes = read(text)

    bodies = []
    read_body = bulk.read_body
    monkeypatch.setattr(bulk, "MOST_SUMMED", 100)
    monkeypatch.setattr(scan, "_CHUNK", 2_000)
    monkeypatch.setattr(bulk, "_LEAST_PART", 1_000)
    monkeypatch.setattr(bulk, "_MOST_PARTS", 1 + at)
    monkeypatch.setattr(
        bulk, "read_body", lambda *given: bodies.append(read_body(*given)) or bodies[0]
    )
    table, said = read(text)
    assert is_fast in (None, bodies[0] is not None)
    assert said == notes
    if isinstance(expected, str):
        assert table == expected
    else:
        pd.testing.assert_frame_equal(table, expected, check_exact=True)


@pytest.mark.parametrize(
    ("outer", "middle"), [("A1", "007"), ("A1", "True"), ("2", "True"), ("2", "2.5"), ("2", "")]
)
def test_parts_of_a_long_file_that_differ_in_type_join_without_change(monkeypatch, outer, middle):
    cells = [outer] * 400 + [middle] * 400 + [outer] * 400
    text = "n,x\n" + "".join(f"{row},{cell}\n" for row, cell in enumerate(cells))
    expected, notes = read(text)
    monkeypatch.setattr(bulk, "MOST_SUMMED", 100)
    monkeypatch.setattr(bulk, "_LEAST_PART", 1_000)
    monkeypatch.setattr(bulk, "_MOST_PARTS", 3)
    table, said = read(text)
    assert said == notes
    pd.testing.assert_frame_equal(table, expected, check_exact=True)
