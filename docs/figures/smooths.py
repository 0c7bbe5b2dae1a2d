import re
from pathlib import Path

from matplotlib import pyplot as plt
from matplotlib.figure import Figure


def _drawn(page: str, kinds: list[str], rows: int) -> Figure:
    """Plot the result that a guide page's first block of code makes."""
    text = (Path(__file__).parents[1] / "guide" / page).read_text("utf-8")
    scope: dict = {}
    exec(re.findall(r"```python\n(.*?)```", text, re.DOTALL)[0], scope)
    figure, axes = plt.subplots(rows, 2, figsize=(11, 3.5 * rows), layout="constrained")
    for kind, ax in zip(kinds, axes.flat, strict=True):
        scope["result"].plot(kind, ax=ax)
    return figure


def smooths() -> Figure:
    return _drawn("smooths.md", ["s(age)", "s(bonus)", "fused(group)", "s(doors)"], 2)


def tariff() -> Figure:
    return _drawn("tariff.md", ["gains", "credibility(age, zone)"], 1)
