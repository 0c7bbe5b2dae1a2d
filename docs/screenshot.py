"""Photograph the README's report, with Chromium or Chrome: ``python -m docs.screenshot``."""

import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from PIL import Image

import glmact as ga

PICTURE = Path(__file__).parent / "img/report.png"
WIDTH, HEIGHT = 1100, 1584
QUIET = ["--disable-background-networking", "--disable-component-update", "--no-first-run"]


def main() -> None:
    browser = shutil.which("chromium") or shutil.which("google-chrome")
    if browser is None:
        sys.exit("This needs chromium or google-chrome on the PATH.")
    options = ["--headless", "--disable-gpu", "--hide-scrollbars", *QUIET]
    if hasattr(os, "geteuid") and os.geteuid() == 0:  # it refuses to start as root otherwise
        options.append("--no-sandbox")
    with tempfile.TemporaryDirectory() as folder:
        result = ga.ChainLadder(ga.datasets.load_triangle("taylor_ashe")).fit()
        page = result.report(Path(folder, "reserve.html"))
        shot = Path(folder, "page.png")
        options += [f"--window-size={WIDTH},{HEIGHT}", f"--screenshot={shot}"]
        options.append(f"--user-data-dir={folder}/profile")
        subprocess.run([browser, *options, page.as_uri()], check=True, capture_output=True)
        whole = Image.open(shot).convert("RGB")
    # The top of the page, in two columns.
    picture = Image.new("RGB", (2 * WIDTH, HEIGHT // 2), "white")
    picture.paste(whole, (0, 0))
    picture.paste(whole, (WIDTH, -HEIGHT // 2))
    picture.quantize(256).save(PICTURE)


if __name__ == "__main__":
    main()
