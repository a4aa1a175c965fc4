"""Formats paths.csv. A hundred stations make millions of rows, so compiled code writes each step."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from spacenet.common.arrays import Bytes, Floats, Ints
from spacenet.common.compiled import compiled, inlined
from spacenet.common.progress import Progress
from spacenet.planning.routes import OK, STATUSES
from spacenet.planning.timeline import Timeline
from spacenet.readers.files.cells import text_cell
from spacenet.readers.units import number_text
from spacenet.results.tables import csv_text

_ZERO, _POINT, _SPACE, _NEWLINE, _COMMA = b"0. \n,"
_MOST_UNITS = 1e12
"""A number is formatted as a whole count of units of its last decimal. Below this count, scaling the number
errs by less than `_NEAR_HALF` of a unit.
"""
_NEAR_HALF = 1e-3
_POWERS_OF_TEN = 10.0 ** np.arange(7)
_WIDTH = 16
"""This many bytes hold `_MOST_UNITS` and a decimal point."""


class _Cells(NamedTuple):
    """An array of UTF-8 texts, in which text i is the first `length[i]` bytes of row i."""

    text: Bytes
    length: Ints

    @classmethod
    def of(cls, texts: Iterable[str]) -> "_Cells":
        encoded = np.array([text.encode() for text in texts], bytes)
        return cls(
            encoded.view(np.uint8).reshape(-1, encoded.itemsize), np.char.str_len(encoded).astype(np.int64)
        )


def path_lines(timeline: Timeline, progress: Progress) -> Iterator[str]:
    """Yield the rows of paths.csv as one string for each step."""
    world, pairs = timeline.world, timeline.world.scenario.flow_pairs
    index_of = {
        name: index for index, name in enumerate(dict.fromkeys(name for pair in pairs for name in pair))
    }
    ends = np.array([(index_of[a], index_of[b]) for a, b in pairs], np.int64).reshape(-1, 2)
    # Names are the only cells that can need quotes, so only they go through the csv module.
    names = _Cells.of(csv_text([[text_cell(name)]]).removesuffix("\n") for name in index_of)
    statuses = _Cells.of(status if code == OK else f"{status},,,," for code, status in enumerate(STATUSES))
    numbers = _Cells.of(world.nodes.path_labels)
    name_bytes = int(names.length[ends].sum())
    for step, routes in enumerate(timeline.routes):
        rate_mbps = routes.bottleneck_mbps
        delays = _decimal_cells(routes.one_way_ms, np.full(len(ends), 6))
        # An extra decimal keeps two significant digits, even for the slowest link that counts as up.
        rates = _decimal_cells(rate_mbps, np.where(rate_mbps >= 0.01, 3, 4))
        time = _Cells.of([number_text(world.times_s[step])])
        row_bytes = sum(cells.text.shape[1] + 1 for cells in (time, statuses, delays, rates)) + _WIDTH
        path_bytes = len(routes.satellites) * (numbers.text.shape[1] + 1)
        out = np.empty(len(ends) * row_bytes + name_bytes + path_bytes, np.uint8)
        paths = routes.offsets, routes.satellites, numbers
        size = _write_rows(time, ends, names, routes.status, statuses, delays, rates, *paths, out)
        yield str(out[:size].data, "utf-8")
        progress("Writing paths", step + 1, len(timeline.routes))


def _decimal_cells(values: Floats, decimals: Ints) -> _Cells:
    """Format numbers exactly as Python would, except that NaN gives 0.

    The few whose rounding is in doubt are formatted by Python itself.
    """
    scaled = np.where(np.isnan(values), 0, np.minimum(values, _MOST_UNITS)) * _POWERS_OF_TEN.take(decimals)
    units = np.rint(np.minimum(scaled, _MOST_UNITS))
    doubtful = np.flatnonzero(abs(scaled - units) > 0.5 - _NEAR_HALF)
    by_python = _Cells.of(f"{values[row]:.{decimals[row]}f}" for row in doubtful)
    width = by_python.text.shape[1]
    cells = _Cells(np.empty((len(values), max(width, _WIDTH)), np.uint8), np.empty(len(values), np.int64))
    _write_decimals(units.astype(np.int64), decimals, cells)
    cells.text[doubtful, :width], cells.length[doubtful] = by_python
    return cells


@compiled
def _write_decimals(units: Ints, decimals: Ints, cells: _Cells) -> None:
    for row in range(len(units)):
        cells.length[row] = _put_number(cells.text[row], 0, units[row], decimals[row])


@compiled
def _write_rows(
    time: _Cells,
    ends: Ints,
    names: _Cells,
    status: Ints,
    statuses: _Cells,
    delays: _Cells,
    rates: _Cells,
    offsets: Ints,
    satellites: Ints,
    numbers: _Cells,
    out: Bytes,
) -> int:
    """Write one step's rows into `out`, and return how many bytes they take."""
    cursor = 0
    for flow in range(len(ends)):
        cursor = _put(out, cursor, time, 0, _COMMA)
        cursor = _put(out, cursor, names, ends[flow, 0], _COMMA)
        cursor = _put(out, cursor, names, ends[flow, 1], _COMMA)
        cursor = _put(out, cursor, statuses, status[flow], _COMMA)
        if status[flow] == OK:
            cursor = _put_number(out, cursor, offsets[flow + 1] - offsets[flow], 0)
            out[cursor] = _COMMA
            cursor = _put(out, cursor + 1, delays, flow, _COMMA)
            cursor = _put(out, cursor, rates, flow, _COMMA)
            for hop in range(offsets[flow], offsets[flow + 1]):
                cursor = _put(out, cursor, numbers, satellites[hop], _SPACE)
        out[cursor - 1] = _NEWLINE
    return cursor


@inlined
def _put(out: Bytes, cursor: int, cells: _Cells, row: int, separator: int) -> int:
    """Write one cell and a separator at `cursor`, and return the position after them."""
    length = cells.length[row]
    for index in range(length):
        out[np.uint64(cursor + index)] = cells.text[np.uint64(row), np.uint64(index)]
    out[np.uint64(cursor + length)] = separator
    return int(cursor + length + 1)


@inlined
def _put_number(out: Bytes, cursor: int, units: int, decimals: int) -> int:
    """Write `units` with a point before its last `decimals` digits, and return the position after it."""
    digits, bound = 1, 10
    while bound <= units or digits <= decimals:
        digits, bound = digits + 1, bound * 10
    end = position = cursor + digits + (decimals > 0)
    for digit in range(digits):
        if digit and digit == decimals:
            position -= 1
            out[position] = _POINT
        position -= 1
        units, out[position] = units // 10, _ZERO + units % 10
    return end
