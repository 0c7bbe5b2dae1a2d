"""The dynamic model against a bootstrap, and Mack on a whole database."""

from collections.abc import Iterator
from functools import partial

import chainladder as cl
import pandas as pd

import glmact as ga
from benchmarks.harness import Row, external, faster, scales, seconds

KEYS = ["line", "company_code"]


def portfolio(table: pd.DataFrame) -> ga.Portfolio:
    columns = ("accident_year", "development_lag", "paid")
    return ga.Portfolio.from_long(table, KEYS, *columns, cumulative=True)


def mack(book: ga.Portfolio) -> object:
    return ga.fit_many(ga.ChainLadder, book, progress=False).total


def from_table(table: pd.DataFrame) -> object:
    return mack(portfolio(table))


def peer_triangles(table: pd.DataFrame) -> cl.Triangle:
    valued = table.assign(valued=table["accident_year"] + table["development_lag"] - 1)
    return cl.Triangle(valued, "accident_year", "valued", "paid", index=KEYS, cumulative=True)


def peer_mack(triangles: cl.Triangle) -> object:
    model = cl.MackChainladder().fit(triangles)
    return model.ibnr_.sum("origin"), model.total_mack_std_err_


def run() -> Iterator[Row]:
    table = ga.datasets.load("schedule_p").query("line == 'comauto' and company == 353")
    table = table.query("origin + dev <= 1998").assign(valued=lambda t: t["origin"] + t["dev"] - 1)
    paid = ga.Triangle.from_long(table, value="paid", cumulative=True, exposure="premium")
    theirs = cl.Triangle(table, "origin", "valued", "paid", cumulative=True)

    def peer_bootstrap() -> object:
        draws = cl.BootstrapODPSample(n_sims=10_000, random_state=1).fit_transform(theirs)
        return cl.Chainladder().fit(draws).ibnr_.sum("origin")

    ours = seconds(lambda: ga.DynamicReserve(paid).fit().simulate(10_000, seed=1).total)
    peer = seconds(peer_bootstrap, 3)
    yield faster("`DynamicReserve`, 10,000 draws", ours, "chainladder's bootstrap", peer, 1)
    incurred = ga.Triangle.from_long(table, value="incurred", cumulative=True)
    joint = ga.DynamicReserve(paid, incurred=incurred)
    ours = seconds(lambda: joint.fit().simulate(10_000, seed=1).total)
    task = "`DynamicReserve` with incurred claims, 10,000 draws"
    yield faster(task, ours, "chainladder's bootstrap", peer, 1)

    table = pd.read_csv(external("clrd_full.csv.gz"))
    table = table[table["accident_year"] + table["development_lag"] <= 1998]
    ours = seconds(partial(mack, portfolio(table)))
    peer = seconds(partial(peer_mack, peer_triangles(table)), 3)
    yield faster("Mack, 779 triangles", ours, "chainladder", peer, 5)
    ours = seconds(partial(from_table, table))
    peer = seconds(lambda: peer_mack(peer_triangles(table)), 3)
    yield faster("Mack, 779 triangles, from the table", ours, "chainladder", peer, 5)
    copies = [table.assign(company_code=table["company_code"] + 10**6 * k) for k in range(10)]
    tenfold = seconds(partial(from_table, pd.concat(copies, ignore_index=True)), 3)
    yield scales("Mack, 779 to 7,790 triangles, from the table", ours, tenfold, 12)
