"""Selected factors and Clark's method, errors included, beside the chainladder package."""

from collections.abc import Iterator

import chainladder as cl

import glmact as ga
from benchmarks.harness import Row, faster, seconds


def run() -> Iterator[Row]:
    ours = ga.datasets.load_triangle("taylor_ashe")
    theirs = cl.load_sample("genins")

    def selected() -> object:
        tail = ga.Tail("weibull", attachment_age=84)
        return ga.ChainLadder(ours, latest=5, drop_high=1, drop_low=1, tail=tail).fit().reserves

    def peer_selected() -> object:
        developed = cl.Development(n_periods=5, drop_high=1, drop_low=1).fit_transform(theirs)
        extended = cl.TailCurve("weibull", attachment_age=84).fit_transform(developed)
        return cl.Chainladder().fit(extended).ibnr_

    def peer_clark() -> object:
        return cl.Chainladder().fit(cl.ClarkLDF().fit_transform(theirs)).ibnr_

    peer = seconds(peer_selected, 5)
    yield faster("Selected factors and a tail", seconds(selected, 20), "chainladder", peer, 10)
    clark = seconds(lambda: ga.Clark(ours).fit().reserves, 20)
    yield faster("Clark's method, 10 x 10", clark, "chainladder", seconds(peer_clark, 5), 5)
