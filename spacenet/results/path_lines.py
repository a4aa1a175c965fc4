"""The text of paths.csv. A hundred stations make millions of rows, so compiled code writes each step."""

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
"""Below this, scaling a number to its last decimal errs by less than `_NEAR_HALF` of that decimal."""
_NEAR_HALF = 1e-3
_POWERS_OF_TEN = 10.0 ** np.arange(7)
_WIDTH = 16
"""Enough for `_MOST_UNITS` and a point."""


class _Cells(NamedTuple):
    """Texts in UTF-8: text i is the first `length[i]` bytes of row i."""

    text: Bytes
    length: Ints

    @classmethod
    def of(cls, texts: Iterable[str]) -> "_Cells":
        encoded = np.array([text.encode() for text in texts], bytes)
        return cls(
            encoded.view(np.uint8).reshape(-1, encoded.itemsize), np.char.str_len(encoded).astype(np.int64)
        )


def path_lines(timeline: Timeline, progress: Progress) -> Iterator[str]:
    world, pairs = timeline.world, timeline.world.scenario.flow_pairs
    place = {name: index for index, name in enumerate(dict.fromkeys(name for pair in pairs for name in pair))}
    ends = np.array([(place[a], place[b]) for a, b in pairs], np.int64).reshape(-1, 2)
    # Names are the only cells that can need quotes, so only they go through the csv module.
    names = _Cells.of(csv_text([[text_cell(name)]]).removesuffix("\n") for name in place)
    statuses = _Cells.of(status if code == OK else f"{status},,,," for code, status in enumerate(STATUSES))
    numbers, name_bytes = (
        _Cells.of(world.nodes.path_labels),
        int(names.length[ends].sum()),
    )
    for step, routes in enumerate(timeline.routes):
        rate_mbps = routes.bottleneck_mbps
        delays = _decimal_cells(routes.one_way_ms, np.full(len(ends), 6))
        # Two digits at least, down to the slowest link that is up.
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
    """As Python formats them. It is asked itself for the few whose rounding is in doubt. NaN gives 0."""
    scaled = np.where(np.isnan(values), 0, np.minimum(values, _MOST_UNITS)) * _POWERS_OF_TEN.take(decimals)
    units = np.rint(np.minimum(scaled, _MOST_UNITS))
    doubtful = np.flatnonzero(abs(scaled - units) > 0.5 - _NEAR_HALF)
    asked = _Cells.of(f"{values[row]:.{decimals[row]}f}" for row in doubtful)
    width = asked.text.shape[1]
    cells = _Cells(np.empty((len(values), max(width, _WIDTH)), np.uint8), np.empty(len(values), np.int64))
    _write_decimals(units.astype(np.int64), decimals, cells)
    cells.text[doubtful, :width], cells.length[doubtful] = asked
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
    at = 0
    for flow in range(len(ends)):
        at = _put(out, at, time, 0, _COMMA)
        at = _put(out, at, names, ends[flow, 0], _COMMA)
        at = _put(out, at, names, ends[flow, 1], _COMMA)
        at = _put(out, at, statuses, status[flow], _COMMA)
        if status[flow] == OK:
            at = _put_number(out, at, offsets[flow + 1] - offsets[flow], 0)
            out[at] = _COMMA
            at = _put(out, at + 1, delays, flow, _COMMA)
            at = _put(out, at, rates, flow, _COMMA)
            for hop in range(offsets[flow], offsets[flow + 1]):
                at = _put(out, at, numbers, satellites[hop], _SPACE)
        out[at - 1] = _NEWLINE
    return at


@inlined
def _put(out: Bytes, at: int, cells: _Cells, row: int, separator: int) -> int:
    length = cells.length[row]
    for index in range(length):
        out[np.uint64(at + index)] = cells.text[np.uint64(row), np.uint64(index)]
    out[np.uint64(at + length)] = separator
    return int(at + length + 1)


@inlined
def _put_number(out: Bytes, at: int, units: int, decimals: int) -> int:
    """Writes `units` with a point before its last `decimals` digits, and returns where it ends."""
    digits, bound = 1, 10
    while bound <= units or digits <= decimals:
        digits, bound = digits + 1, bound * 10
    end = place = at + digits + (decimals > 0)
    for digit in range(digits):
        if digit and digit == decimals:
            place -= 1
            out[place] = _POINT
        place -= 1
        units, out[place] = units // 10, _ZERO + units % 10
    return end
