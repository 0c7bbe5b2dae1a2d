import json

import pytest

import glmact as ga

COLUMNS = ("--cumulative", "--value", "paid")
EXPOSURE = ("--exposure", "premium")


@pytest.fixture(scope="module")
def book(tmp_path_factory):
    paid, incurred = (
        ga.datasets.load_triangle("schedule_p", line="comauto", company=353, value=value)
        for value in ("paid", "incurred")
    )
    table = paid.to_long().rename(columns={"cumulative": "paid", "exposure": "premium"})
    table["incurred"] = incurred.to_long()["cumulative"]
    path = tmp_path_factory.mktemp("book") / "claims.csv"
    table[["origin", "dev", "paid", "incurred", "premium"]].to_csv(path, index=False)
    return path, paid, incurred


@pytest.mark.parametrize(
    ("options", "build"),
    [
        (
            "--tail inverse-power --tail-first 3 --tail-periods 20 --tail-se curve",
            lambda t: ga.ChainLadder(
                t, tail=ga.Tail("inverse_power", first=3, periods=20, se="curve")
            ),
        ),
        (
            "--method bornhuetter-ferguson --loss-ratio 0.7 --prior-cv 0.1 --latest 4",
            lambda t: ga.BornhuetterFerguson(
                t, 0.7, prior_cv=0.1, pattern=ga.ChainLadder(t, latest=4)
            ),
        ),
        (
            "--method benktander --iterations 3 --tail 1.02 --prior " + ",".join(["4000"] * 10),
            lambda t: ga.Benktander(t, prior=4000, iterations=3, tail=1.02),
        ),
        (
            "--method cape-cod --trend 0.03 --decay 0.8 --pattern additive",
            lambda t: ga.CapeCod(t, trend=0.03, decay=0.8, pattern="additive"),
        ),
    ],
)
def test_options_reach_the_method(options, build, book, cli):
    path, paid, _ = book
    status, out, error = cli(
        "reserve", path, *COLUMNS, *EXPOSURE, *options.split(), "--format=json"
    )
    assert status == 0, error
    assert json.loads(out)["total"] == pytest.approx(build(paid).fit().total.to_dict())


def test_munich_reads_a_second_triangle(book, cli):
    path, paid, incurred = book
    second = ("--incurred", path, "--incurred-value", "incurred")
    status, out, error = cli("reserve", path, *COLUMNS, "--method=munich", *second, "--format=json")
    assert status == 0, error
    wanted = ga.MunichChainLadder(paid, incurred).fit().total.to_dict()
    assert json.loads(out)["total"] == pytest.approx(wanted)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--method munich", "--incurred FILE"),
        ("--method munich --incurred absent.csv", "In --incurred"),
        ("--method benktander", "--loss-ratio"),
        ("--method benktander --loss-ratio 70%", "give a number"),
        ("--method cape-cod --loss-ratio 0.7", "does not apply"),
        ("--method cape-cod --pattern additive --latest 3", "does not apply"),
        ("--tail-se 0.1", "needs --tail"),
    ],
)
def test_mistakes_are_explained(options, message, book, cli):
    status, out, error = cli("reserve", book[0], *COLUMNS, *options.split())
    assert (status, out) == (2, "") and message in error


def test_the_valuation_cuts_both_files_and_every_segment(tmp_path, cli):
    table = ga.datasets.load("schedule_p").query("line == 'comauto' and company == 353")
    table.to_csv(path := tmp_path / "squares.csv", index=False)
    common = ["reserve", path, "--cumulative", "--value", "paid", "--valuation", 1997]
    munich = ["--method", "munich", "--incurred", path, "--incurred-value", "incurred"]
    assert "38,891" in cli(*common, *munich)[1]  # the chainladder package's ultimate
    assert "39,177" in cli(*common, "--by", "line")[1]  # Meyers (2019)
