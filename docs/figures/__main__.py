"""Redraw the pictures: ``python -m docs.figures [NAME ...]``."""

import importlib
import inspect
import pkgutil
import sys
from io import BytesIO
from pathlib import Path

import matplotlib
from PIL import Image

DOCS = Path(__file__).parents[1]
PAGES = "".join(path.read_text("utf-8") for path in DOCS.rglob("*.md"))

matplotlib.use("Agg")
for found in pkgutil.iter_modules([str(DOCS / "figures")]):
    if not found.name.startswith("_"):
        module = importlib.import_module(f"docs.figures.{found.name}")
        for name, draw in inspect.getmembers(module, inspect.isfunction):
            page = name.replace("_", "-")
            if (
                draw.__module__ == module.__name__
                and f"img/{page}.png" in PAGES
                and page in (sys.argv[1:] or [page])
            ):
                buffer = BytesIO()
                draw().savefig(buffer, format="png", dpi=100)
                # A palette keeps the files small.
                Image.open(buffer).convert("RGB").quantize(256).save(DOCS / "img" / f"{page}.png")
