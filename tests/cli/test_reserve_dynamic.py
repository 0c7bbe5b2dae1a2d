import json

import pytest

import glmact as ga

TABLE = ga.datasets.load("schedule_p").query(
    "company == 353 and line != 'wkcomp' and origin >= 1992 and origin + dev <= 1998"
)
OPTIONS = ("--method", "dynamic", "--value", "paid", "--cumulative", "--format", "json")


def book_of(value):
    return ga.Portfolio.from_long(TABLE, "line", value=value, cumulative=True, exposure="premium")


@pytest.fixture
def file(tmp_path):
    TABLE.to_csv(tmp_path / "book.csv", index=False)
    return tmp_path / "book.csv"


def test_incurred_claims_come_from_a_second_file(cli, tmp_path):
    path = tmp_path / "one.csv"
    TABLE.query("line == 'ppauto'").to_csv(path, index=False)
    incurred = ("--incurred", path, "--incurred-value", "incurred", "--tail", "case")
    status, out, _ = cli("reserve", path, *OPTIONS, *incurred)
    model = ga.DynamicReserve(
        book_of("paid")["ppauto"], incurred=book_of("incurred")["ppauto"], tail="case"
    )
    assert status == 0
    assert json.loads(out)["total"] == pytest.approx(model.fit().total.to_dict())


def test_a_pooled_book_has_a_total_without_a_given_correlation(cli, file):
    status, out, _ = cli(
        "reserve", file, *OPTIONS, "--by", "line", "--pool", "all", "--incurred", "incurred"
    )
    expected = ga.DynamicPortfolio(book_of("paid"), incurred=book_of("incurred")).fit().aggregate()
    assert status == 0
    assert json.loads(out)["aggregate"][-1]["se"] == pytest.approx(expected.loc["Total", "se"])


@pytest.mark.parametrize(
    ("extra", "message"),
    [
        (["--pool", "all"], "needs --by"),
        (["--by", "line", "--pool", "company"], "no key 'company'"),
        (["--by", "line", "--pool", "all", "--method", "mack"], "needs --method dynamic"),
        (["--by", "line", "--tail", "case"], "--incurred"),
        (["--by", "line", "--tail", "case", "--tail-se", "0.1"], "does not apply"),
    ],
)
def test_refusals(cli, file, extra, message):
    status, _, error = cli("reserve", file, *OPTIONS, *extra)
    assert status != 0 and message in error
