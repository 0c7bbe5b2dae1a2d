import re

import openpyxl
import pandas as pd
import pytest

import glmact as ga

LABELS = ["=SUM(A1:A9)", "<script>alert(1)</script>", r"$\bad{ to $5m"]


@pytest.fixture(scope="module")
def labelled():
    data = pd.DataFrame({"g": LABELS * 3, "y": [1, 4, 2, 3, 5, 2, 1, 7, 4]})
    return ga.GLM("y ~ g", data, ga.families.Poisson()).fit()


@pytest.fixture(scope="module")
def reserve():
    return ga.ChainLadder(ga.datasets.load_triangle("raa")).fit()


def test_a_review_is_one_file_with_everything_in_it(reserve, tmp_path):
    page = reserve.report(tmp_path / "review.html").read_text("utf-8")
    for text in ("52,135", "26,909", "Completed triangle", "Last sigma", "Residual heat map", "QQ"):
        assert text in page
    sources = re.findall(r'(?:src|href)="(.{5})', page)
    assert sources == ["data:"] * 9


def test_a_workbook_holds_real_numbers(reserve, tmp_path):
    book = openpyxl.load_workbook(reserve.report(tmp_path / "review.xlsx"))
    total = list(book["Reserves by origin"].values)[-1]
    assert total[:3] == ("Total", 160987, pytest.approx(52135.2282612101, rel=1e-12))


def test_labels_stay_text(labelled, tmp_path):
    for page in (labelled.report(tmp_path / "a.html").read_text("utf-8"), labelled._repr_html_()):
        assert "<script>" not in page
        assert "&lt;script&gt;" in page
    book = openpyxl.load_workbook(labelled.report(tmp_path / "a.xlsx"))
    cells = [cell for sheet in book for row in sheet.iter_rows() for cell in row]
    assert LABELS[0] in [cell.value for cell in cells]
    assert not [cell for cell in cells if cell.data_type == "f"]


def test_a_failed_report_leaves_nothing(labelled, tmp_path):
    (tmp_path / "taken.html").mkdir()
    for name, message in (
        ("taken.html", "cannot be written"),
        ("a.pdf", "xlsx"),
        ("x/a.html", "no folder"),
    ):
        with pytest.raises(ga.GlmactError, match=message):
            labelled.report(tmp_path / name)
    assert [path.name for path in tmp_path.iterdir()] == ["taken.html"]


def test_plots(reserve):
    assert reserve.plot("heatmap").axes[0].get_title("left") == "Residual heat map"
    assert len(reserve.plot().axes) >= 6
    with pytest.raises(ga.GlmactError, match="'qq'"):
        reserve.plot("pie")
