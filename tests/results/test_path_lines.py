"""Tests the compiled writer of paths.csv against Python's own formatting."""

import csv
import io
from dataclasses import replace

import numpy as np

from spacenet.common.progress import no_progress
from spacenet.planning.routes import STATUSES, Routes
from spacenet.results.path_lines import path_lines
from tests.planning.small import STATIONS, small


def test_every_number_is_written_as_python_writes_it():
    random = np.random.default_rng(0)
    halves = (random.integers(0, 10**7, 600) + 0.5) / np.repeat([1e3, 1e4, 1e6], 200)
    edges = [0, 0.001, 0.0099999, 0.01, 0.9999995, 9.9995, 0.0625, 1e6, 1e9, 1e12, 2.5e17, 1e300]
    values = [*halves, *np.nextafter(halves, 0), *10 ** random.uniform(-3, 13, 600), *edges]
    names = ['a,"b"', "東京", "x" * 300]
    timeline = small(
        {"stations": dict(zip(names, STATIONS.values(), strict=False)), "step": 0.25, "duration": 1}
    )
    steps = [np.array([*values[first : first + 2], np.nan]) for first in range(0, len(values), 2)]
    timeline.world.times_s = np.arange(len(steps)) / 4
    paths = np.array([0, 1, 13, 13]), np.array([149, *range(12)])
    routes = [
        Routes(np.array([0, 0, 1 + step % 2]), figures, figures, *paths) for step, figures in enumerate(steps)
    ]
    written = list(
        csv.reader(io.StringIO("".join(path_lines(replace(timeline, routes=routes), no_progress))))
    )
    expected = []
    for step, (first, second, _) in enumerate(steps):
        cells = [
            [f"{value:.6f}", f"{value:.3f}" if value >= 0.01 else f"{value:.4f}"] for value in (first, second)
        ]
        expected += [
            [f"{step / 4:g}", names[0], names[1], "ok", "1", *cells[0], "150"],
            [f"{step / 4:g}", names[0], names[2], "ok", "12", *cells[1], "1 2 3 4 5 6 7 8 9 10 11 12"],
            [f"{step / 4:g}", names[1], names[2], STATUSES[1 + step % 2], "", "", "", ""],
        ]
    assert written == expected
