#!/usr/bin/env python3
"""Take the README's picture from a run folder. Needs Chromium and the test dependencies.

Usage: scripts/screenshot.py RUN
"""

import io
import os
import shutil
import sys
import tempfile
from pathlib import Path

from PIL import Image
from playwright.sync_api import sync_playwright

ROOT = Path(__file__).resolve().parents[1]
sys.path.insert(0, str(ROOT))


def main():
    from tests.report.browser import launch
    from tests.support import spacenet

    if len(sys.argv) != 2:
        sys.exit(__doc__)
    with tempfile.TemporaryDirectory() as scratch, sync_playwright() as playwright:
        # The page shows the folder's path, so the run is copied to a short and neutral one.
        folder = shutil.copytree(sys.argv[1], Path(scratch, "runs", "s4"))
        result = spacenet("report", os.path.relpath(folder, scratch), "--at", "15s", cwd=scratch)
        if result.returncode:
            sys.exit(result.stderr)
        size = {"width": 1280, "height": 780}
        page = launch(playwright).new_page(viewport=size, device_scale_factor=1.25, color_scheme="dark")
        page.goto((folder / "report.html").as_uri())
        page.wait_for_function("scene !== null")
        picture = Image.open(io.BytesIO(page.screenshot())).convert("RGB")
    small = picture.quantize(256, Image.Quantize.MAXCOVERAGE, kmeans=3, dither=Image.Dither.NONE)
    small.save(ROOT / "docs" / "images" / "report.png", optimize=True)


if __name__ == "__main__":
    main()
