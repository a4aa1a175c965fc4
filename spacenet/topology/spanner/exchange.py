"""Trades links for better ones without exceeding any satellite's ports."""

import numpy as np
from numpy.typing import NDArray

from spacenet.arrays import Bools, Floats, Ints
from spacenet.compiled import compiled

_PASSES = 2
_Table = NDArray[np.int32]


def exchange(ends: Ints, value: Floats, taken: Bools, free_ports: Ints) -> Bools:
    """Improve on the rows already `taken`, whose ports `free_ports` still counts as free.

    A move takes a link, gives up one at each end that is full, and if it can, joins the two satellites that
    this leaves short. It is made only if the total value rises.
    """
    satellites, local = np.unique(ends, return_inverse=True)
    local = local.reshape(-1, 2)
    row_of = _table(local, len(satellites))
    ports = np.full((len(satellites), int(free_ports.max(initial=1))), -1, np.int64)
    taken = taken.copy()
    order = np.tile(np.argsort(-value, kind="stable"), _PASSES)
    _improve(local, value, order, row_of, free_ports[satellites], ports, taken)
    return taken


def _table(pairs: Ints, satellites: int) -> _Table:
    """The row of each pair, by its ends either way round; -1 where there is none."""
    row_of = np.full((satellites, satellites), -1, np.int32)
    row_of[pairs[:, 0], pairs[:, 1]] = row_of[pairs[:, 1], pairs[:, 0]] = np.arange(len(pairs))
    return row_of


@compiled
def _improve(
    ends: Ints, value: Floats, order: Ints, row_of: _Table, count: Ints, ports: Ints, taken: Bools
) -> None:
    """`ports[satellite, :count[satellite]]` holds the rows that it has taken, and -1 for a free port."""
    for row in range(len(ends)):
        if taken[row]:
            _plug(ends, ports, taken, row, -1, row)
    for row in order:
        if taken[row]:
            continue
        a, b = ends[row, 0], ends[row, 1]
        best, move = 1e-9, (-1, -1, -1)
        for at_a in ports[a, : count[a]]:
            for at_b in ports[b, : count[b]]:
                gain = value[row] - (value[at_a] if at_a >= 0 else 0.0) - (value[at_b] if at_b >= 0 else 0.0)
                closing = -1
                if at_a >= 0 and at_b >= 0:
                    other = row_of[ends[at_a, 0] + ends[at_a, 1] - a, ends[at_b, 0] + ends[at_b, 1] - b]
                    if other >= 0 and not taken[other] and value[other] > 0:
                        gain, closing = gain + value[other], other
                if gain > best:
                    best, move = gain, (at_a, at_b, closing)
        if best > 1e-9:
            for old in (move[0], move[1]):
                _plug(ends, ports, taken, old, old, -1)
            for new in (row, move[2]):
                _plug(ends, ports, taken, new, -1, new)


@compiled
def _plug(ends: Ints, ports: Ints, taken: Bools, row: int, old: int, new: int) -> None:
    """At each end of `row`, put `new` in the first port that holds `old`."""
    if row < 0:
        return
    taken[row] = new >= 0
    for side in range(2):
        satellite, port = ends[row, side], 0
        while ports[satellite, port] != old:
            port += 1
        ports[satellite, port] = new


def promising_swaps(links: Ints, worth: Floats, pairs: Ints, value: Floats) -> Ints:
    """Rows of two `links` whose four ports two of the `pairs` might use better, likeliest first.

    No link is in two rows.
    """
    satellites, local = np.unique(np.concatenate((links, pairs)), return_inverse=True)
    links, pairs = np.split(local.reshape(-1, 2), [len(links)])
    row_of = _table(pairs, len(satellites))
    partner, gain = np.full(len(links), -1), np.full(len(links), -np.inf)
    _best_partners(links, worth, row_of, value, partner, gain)
    is_used, swaps = np.zeros(len(links), bool), []
    for row in np.argsort(-gain, kind="stable").tolist():
        if partner[row] >= 0 and not (is_used[row] or is_used[partner[row]]):
            is_used[row] = is_used[partner[row]] = True
            swaps.append((row, partner[row]))
    return np.array(swaps, np.int64).reshape(-1, 2)


@compiled
def _best_partners(
    links: Ints, worth: Floats, row_of: _Table, value: Floats, partner: Ints, gain: Floats
) -> None:
    for one in range(len(links)):
        for other in range(len(links)):
            for side in range(2):
                first = row_of[links[one, 0], links[other, side]]
                second = row_of[links[one, 1], links[other, 1 - side]]
                if first >= 0 and second >= 0:
                    total = value[first] + value[second] - worth[one] - worth[other]
                    if total > gain[one]:
                        partner[one], gain[one] = other, total
