"""Norberg's credibility reserves."""

from glmact.cli.methods import Group, Methods
from glmact.reserving import CredibilityIBNR
from glmact.reserving.methods.ibnr.estimator import CASES

METHODS: Methods = {
    "credibility-ibnr": (CredibilityIBNR, ("case", "estimator", "sizes", "repair")),
}


def add_arguments(group: Group) -> None:
    add = group.add_argument
    cases = [name for name, estimators in CASES.items() if estimators]
    add("--case", choices=cases, metavar="NAME", help=f"for credibility-ibnr: {', '.join(cases)}")
    known = ", ".join(dict.fromkeys(name for case in CASES.values() for name in case))
    add("--estimator", metavar="NAME", help=f"for credibility-ibnr, by case: {known}")
    add("--sizes", type=float, nargs="+", metavar="X", help="for credibility-ibnr: claim sizes")
    add(
        "--repair",
        action="store_const",
        const=True,
        help="for credibility-ibnr: make an indefinite covariance valid",
    )
