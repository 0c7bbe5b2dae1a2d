"""The Poisson cluster model."""

from glmact.cli.methods import Group, Methods
from glmact.reserving import PoissonCluster
from glmact.reserving.methods.cluster.estimator import LAWS

_CLUSTER = {
    "variance-ratio": "the claim numbers' variance over their mean",
    "payments-per-claim": "given with --delays",
    "payment-mean": "of one payment",
    "payment-variance": "of one payment",
    "payment-covariance": "between two payments of one claim",
}


METHODS: Methods = {
    "poisson-cluster": (
        PoissonCluster,
        ("claims", *(name.replace("-", "_") for name in _CLUSTER), "delays"),
    ),
}


def add_arguments(group: Group) -> None:
    add = group.add_argument
    add("--claims", choices=LAWS, help="for poisson-cluster: the law of claim numbers")
    for name, text in _CLUSTER.items():
        add(f"--{name}", type=float, metavar="X", help=f"for poisson-cluster: {text}")
    add("--delays", type=float, nargs="+", metavar="X", help="for poisson-cluster: shares by dev")
