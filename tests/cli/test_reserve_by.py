import io
import json

import numpy as np
import pandas as pd
import pytest

import glmact as ga

OPTIONS = ("--value", "paid", "--exposure", "premium", "--cumulative")


@pytest.fixture
def file(tmp_path):
    table = ga.datasets.load("schedule_p").query("origin + dev <= 1998 and line == 'comauto'")
    table[table["company"].isin([353, 388, 13420])].to_csv(tmp_path / "book.csv", index=False)
    return tmp_path / "book.csv"


def test_csv_has_a_row_for_every_triangle(cli, file):
    status, out, error = cli("reserve", file, "--by", "line,company", *OPTIONS, "--format", "csv")
    table = pd.read_csv(io.StringIO(out), index_col="company")
    assert status == 0 and "1 of 3 triangles failed" in error
    assert table.loc[353, ["ultimate", "se"]].tolist() == pytest.approx([39177, 1442], abs=0.5)
    assert "no factor for step 9" in table.loc[13420, "failure"]


def test_json_totals_with_the_dynamic_model(cli, file, tmp_path):
    extra = ("--method", "dynamic", "--correlation", 1, "--simulations", 200, "--format", "json")
    report = tmp_path / "book.xlsx"
    status, out, _ = cli("reserve", file, "--by", "company", *OPTIONS, *extra, "--report", report)
    content = json.loads(out)
    rows, total = pd.DataFrame(content["total"]), content["aggregate"][-1]
    assert status == 0 and not content["failures"] and report.exists()
    np.testing.assert_allclose([total["se"], total["95%"]], rows[["se", "95%"]].sum())
    alone = ga.DynamicReserve(ga.datasets.load_triangle("schedule_p", line="comauto", company=353))
    assert rows["reserve"][0] == pytest.approx(alone.fit().total["reserve"])


@pytest.mark.parametrize(
    ("extra", "message"),
    [
        (["--correlation", "0.2"], "needs --by"),
        (["--by", "compny"], "company"),
        (["--by", "line"], "more than once"),
        (["--by", "company", "--correlation", "2"], "at most 1"),
        (["--by", "company", "--correlation", "0", "--format", "csv"], "no total"),
        (["--by", "company", "--method", "munich"], "pairs two triangles"),
        (["--by", "company", "--latest", "0"], "3 of 3 triangles failed"),
    ],
)
def test_refusals(cli, file, extra, message):
    status, out, error = cli("reserve", file, *OPTIONS, *extra)
    assert (status, out) == (2, "") and message in error
