"""Time `spacenet elements` on the largest public catalogue, and on ten times as many records."""

import json
import subprocess
import sys
import tempfile
import time
from dataclasses import replace
from pathlib import Path

from common import ROOT, data, row, run_parts

from spacenet.orbits.omm import omm_csv
from spacenet.orbits.reading import parse_elements

CATALOGUE = "formats/spacetrack-catalog-2022-08-bom.2le"


def seconds(path: Path, records: int, repeats: int) -> float:
    """Return the best wall time of the whole command, including Python's start-up."""
    times_s = []
    for _ in range(repeats):
        began = time.perf_counter()
        command = [sys.executable, "-m", "spacenet", "elements", str(path), "--json"]
        result = subprocess.run(command, cwd=ROOT, capture_output=True, check=True)
        times_s.append(time.perf_counter() - began)
        assert json.loads(result.stdout)["read"] == records
    return min(times_s)


def measure(kind: str, count: int, once: bytes, tenfold: bytes) -> None:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "elements")
        path.write_bytes(once)
        once_s = seconds(path, count, 3)
        row(f"{count:,} records as {kind}", f"{once_s:.2f} s", "≤ 2 s", once_s <= 2)
        path.write_bytes(tenfold)
        tenfold_s = seconds(path, 10 * count, 2)
        times = tenfold_s / once_s
        row("ten times as many", f"{tenfold_s:.1f} s, {times:.1f}×", "≤ 12×", times <= 12)


def tle() -> None:
    text = data(CATALOGUE).read_bytes()
    measure("TLE", len(parse_elements(text, CATALOGUE).elements), text, text * 10)


def omm() -> None:
    elements = parse_elements(data(CATALOGUE).read_bytes(), CATALOGUE).elements
    # Only OMM has numbers enough for ten times as many different satellites.
    renumbered = [
        replace(record, number=record.number + copy * 10**6) for copy in range(10) for record in elements
    ]
    measure("OMM CSV", len(elements), omm_csv(elements).encode(), omm_csv(renumbered).encode())


if __name__ == "__main__":
    run_parts(__doc__, (tle, omm))
