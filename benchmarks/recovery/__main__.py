"""Print the recovery study: ``python -m benchmarks.recovery [SUBJECT or ESTIMATOR]``."""

import importlib
import pkgutil
import sys
import warnings
from collections import defaultdict
from concurrent.futures import ProcessPoolExecutor

import numpy as np

import glmact as ga
from benchmarks import recovery
from benchmarks.harness import Unavailable

LEAST_COVERAGE = 0.9


def studies(module: str) -> list[recovery.Study]:
    return importlib.import_module(f"benchmarks.recovery.{module}").STUDIES


def rows(task: tuple[str, int]) -> list[tuple[str, bool]]:
    """Run one study; return its table rows, and whether each holds or says that it may not."""
    study, outcomes, refused = studies(task[0])[task[1]], defaultdict(list), 0
    warnings.simplefilter("ignore", ga.GlmactWarning)
    for seed in range(study.repeats):
        try:
            for name, outcome in study.run(np.random.default_rng(seed)).items():
                outcomes[name].append(list(vars(outcome).values()))
        except ga.GlmactError:
            refused += 1
        except Unavailable as reason:
            return [(f"| {study.estimator} | {study.data} | not run: {reason} | | | | |", True)]
    found = []
    for name, values in outcomes.items():
        truth, estimate, lower, upper, cautioned = np.array(values, dtype=float).T
        inside = (lower <= truth) & (truth <= upper)
        error = np.mean((estimate - truth)[(cautioned == 0) | cautioned.all()])
        bias = f"{error / abs(truth.mean()):+.1%}" if truth.any() else f"{error:+.3f}"
        runs = f"{len(truth)}" + (f", {refused} refused" if refused else "")
        cells = study.estimator, study.data, name, bias, f"{inside.mean():.1%}"
        text = f"| {' | '.join(cells)} | {cautioned.mean():.0%} | {runs} |"
        found.append((text, np.mean(inside | (cautioned > 0)) >= LEAST_COVERAGE))
    return found


def main(chosen: list[str]) -> int:
    names = [found.name for found in pkgutil.iter_modules(recovery.__path__)]
    names = [name for name in names if not name.startswith("_")]
    tasks = [
        (name, at)
        for name in names
        for at, study in enumerate(studies(name))
        if not chosen or any(word == name or word in study.estimator for word in chosen)
    ]
    if not tasks:
        sys.exit(f"Name an estimator, or choose from {', '.join(names)}.")
    print("| Estimator | Data | Quantity | Bias | Coverage | Cautioned | Runs |")
    print("|---" * 7 + "|")
    holds = True
    with ProcessPoolExecutor() as pool:
        for found in pool.map(rows, tasks):
            for text, met in found:
                print(text, flush=True)
                holds &= met
    return int(not holds)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
