"""Run every benchmark, or those named: ``python -m benchmarks reserving glm``."""

import importlib
import os
import pkgutil
import platform
import sys
import warnings

import benchmarks
from benchmarks.harness import Unavailable


def main() -> int:
    modules = pkgutil.iter_modules(benchmarks.__path__)
    names = [found.name[6:] for found in modules if found.name.startswith("bench_")]
    if unknown := set(sys.argv[1:]) - set(names):
        sys.exit(f"Unknown benchmark {', '.join(unknown)}. Choose from {', '.join(names)}.")
    warnings.simplefilter("ignore")  # the peers warn freely
    print(f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}")
    missed = False
    for name in sys.argv[1:] or names:
        module = importlib.import_module(f"benchmarks.bench_{name}")
        print(f"\n## `{name}`\n\n{module.__doc__.splitlines()[0]}\n")
        print("| Task | Measured | Result | Target | Met |\n|---|---|---|---|---|")
        try:
            for row in module.run():
                met = "yes" if row.met else "**no**"
                print(
                    f"| {row.task} | {row.measured} | {row.result} | {row.target} | {met} |",
                    flush=True,
                )
                missed |= not row.met
        except Unavailable as reason:
            print(f"| The rest | not run: {reason} | | | |", flush=True)
    return int(missed)


if __name__ == "__main__":
    sys.exit(main())
