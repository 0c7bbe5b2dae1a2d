"""Run the methods of practice over the CAS database: ``python -m benchmarks.practice_sweep``.

On each of its 779 paid triangles, a call must give finite figures or raise a GlmactError. Any
other error or warning is printed, and makes the exit status 1.
"""

import re
import sys
import warnings
from collections import Counter
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import glmact as ga
from benchmarks.harness import external

CROSS = "incremental ~ C(origin) + C(dev)"
METHODS: dict[str, Callable[[ga.Triangle, ga.Triangle], Any]] = {
    "Chain ladder": lambda paid, _: ga.ChainLadder(paid),
    "Given tail": lambda paid, _: ga.ChainLadder(paid, tail=1.05),
    "Exponential tail": lambda paid, _: ga.ChainLadder(paid, tail="exponential"),
    "Inverse power tail": lambda paid, _: ga.ChainLadder(paid, tail="inverse_power"),
    "Bornhuetter-Ferguson": lambda paid, _: ga.BornhuetterFerguson(paid, 0.7),
    "Benktander": lambda paid, _: ga.Benktander(paid, 0.7, tail="exponential"),
    "Cape Cod": lambda paid, _: ga.CapeCod(paid, trend=0.03, decay=0.8),
    "Additive Cape Cod": lambda paid, _: ga.CapeCod(paid, pattern="additive"),
    "Munich": lambda paid, incurred: ga.MunichChainLadder(paid, incurred),
    "Reserving GLM": lambda paid, _: ga.ReserveGLM(CROSS, paid, negative_periods="signed"),
}
#: Refitting these is slow, so only their fits are swept: ``practice_sweep models``.
MODELS: dict[str, Callable[[ga.Triangle, ga.Triangle], Any]] = {
    "Nonlinear": lambda paid, _: ga.NonlinearChainLadder(paid),
    "Threshold": lambda paid, _: ga.ThresholdChainLadder(paid),
    "Log-linear": lambda paid, _: ga.LogLinearReserve(CROSS, paid),
    "Credibility IBNR": lambda paid, _: ga.CredibilityIBNR(paid),
    "Clark, to the tenth year": lambda paid, _: ga.Clark(paid, max_age=120),
    "Poisson cluster": lambda paid, _: ga.PoissonCluster(paid),
}
VIEWS: dict[str, Callable[[Any], Any]] = {
    "one_year": lambda result: result.one_year(100),
    "cash_flows": lambda result: result.cash_flows(discount=0.03, level=0.75, draws=100),
    # Naming the method makes a failed simulation an error, in place of blank scores.
    "backtest": lambda result: result.backtest(2, draws=100, method="bootstrap"),
}


def triangles(
    path: Path, sample: int | None = None
) -> Iterator[tuple[Any, ga.Triangle, ga.Triangle]]:
    """Yield each company's key and its paid and incurred triangles, or a seeded sample of them."""
    data = pd.read_csv(path).query("accident_year + development_lag <= 1998")
    data = data.assign(incurred=data["incurred"] - data["bulk"])
    groups = data.groupby(["line", "company_code"])
    keys = list(groups.groups)
    for at in np.random.default_rng(0).permutation(len(keys))[:sample]:
        paid, incurred = (
            ga.Triangle.from_long(
                groups.get_group(keys[at]),
                "accident_year",
                "development_lag",
                value,
                cumulative=True,
                exposure="net_earned_premium",
            )
            for value in ("paid", "incurred")
        )
        yield keys[at], paid, incurred


def outstanding(path: Path) -> pd.Series:
    """Return what each company went on to pay, up to the tenth year of development."""
    data = pd.read_csv(path).set_index(["line", "company_code"])
    last = data.query("development_lag == 10")["paid"]
    latest = data.query("accident_year + development_lag == 1998")["paid"]
    return last.groupby(level=[0, 1]).sum() - latest.groupby(level=[0, 1]).sum()


def _finite(result: Any) -> Any:
    """Check that every figure is finite, but for errors that a finding says are missing."""
    tables = [getattr(result, name, pd.Series()) for name in ("total", "reserves", "by_calendar")]
    if any("its error is NaN" in finding.text for finding in result.findings):
        tables = [table.filter(regex="^(?!(.*_)?se$)") for table in tables]
    if not all(np.isfinite(table.to_numpy(float)).all() for table in tables):
        raise ArithmeticError("a figure is not finite")
    result.summary()
    return result


def outcomes(
    name: str,
    paid: ga.Triangle,
    incurred: ga.Triangle,
    views: bool = True,
    actual: float | None = None,
    **options: Any,
) -> dict[str, str]:
    """Return, for the fit and each view of it, "finite" or the reason it was refused.

    With the ``actual`` outcome, also say whether it lies within two standard errors. The
    ``options`` are those of ``fit``.
    """
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        warnings.simplefilter("ignore", ga.GlmactWarning)
        try:
            result = _finite((METHODS | MODELS)[name](paid, incurred).fit(**options))
        except ga.GlmactError as error:
            return {"fit": str(error)}
        found = {"fit": "finite"}
        if actual is not None:
            reserve, se = result.total[["reserve", "se"]]
            found["within 2 se"] = "yes" if abs(actual - reserve) <= 2 * se else "no"
        if name == "Chain ladder":
            _finite(result.one_year())
        for view, call in VIEWS.items() if views else ():
            try:
                _finite(call(result))
                found[view] = "finite"
            except ga.GlmactError as error:
                found[view] = str(error)
    return found


def main() -> int:
    finite: Counter[tuple[str, str]] = Counter()
    causes: Counter[str] = Counter()
    count = faults = 0
    warnings.simplefilter("ignore", ga.GlmactWarning)
    sample = next((int(word) for word in sys.argv[1:] if word.isdigit()), None)
    views = "models" not in sys.argv
    methods = list(METHODS) if views else [*MODELS, "Chain ladder"]
    path = external("clrd_full.csv.gz")
    later = {} if views else outstanding(path).to_dict()
    for key, paid, incurred in triangles(path, sample):
        count += 1
        for name in methods:
            try:
                found = outcomes(name, paid, incurred, views, later.get(key))
            except Exception as error:
                faults += 1
                print(f"FAULT {key} {name}: {error!r}", flush=True)
                continue
            finite.update((name, step) for step, text in found.items() if text in ("finite", "yes"))
            causes[re.split(r"[.:]|\d| for (?:origin|step)", found["fit"])[0]] += 1
    steps = ["fit", *VIEWS] if views else ["fit", "within 2 se"]
    print(f"Finite results, of {count} triangles; {faults} faults\n")
    print(f"| Method | {' | '.join(steps)} |\n|---{'|---' * len(steps)}|")
    for name in methods:
        print(f"| {name} | {' | '.join(str(finite[name, step]) for step in steps)} |")
    print(
        "\nOutcomes of the fits:", *(f"{n:6} {text}" for text, n in causes.most_common()), sep="\n"
    )
    return int(faults > 0)


if __name__ == "__main__":
    sys.exit(main())
