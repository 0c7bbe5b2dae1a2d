import contextlib
import re
import tempfile
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

import glmact as ga

PAGE = Path(__file__).parents[1] / "tutorials/reserving.md"


def quarter_close() -> Figure:
    """Follow the tutorial's own blocks: the extracts, March's selections, and June's."""
    pattern = r"^```python\n(.*?)^```"
    extracts, march, june = re.findall(pattern, PAGE.read_text("utf-8"), re.DOTALL | re.MULTILINE)
    scope: dict[str, Any] = {}
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        exec(extracts + march, scope)
        ga.read_review("review.toml").fit().save("valuation-2024-03-31.json")
        exec(june, scope)
        return ga.read_review("review.toml").fit().movement().plot()
