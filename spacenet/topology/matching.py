"""Best pair first, while both ends have a free port (the paper's Eq. 15)."""

import numpy as np

from spacenet.arrays import Floats, Ints
from spacenet.compiled import compiled


def best_first(pairs: Ints, score: Floats, satellites: int, ports: int) -> Ints:
    """The rows of `pairs` that get a link, ascending. `pairs` is sorted, so ties go to lower numbers."""
    return np.sort(_fill_ports(pairs, np.argsort(-score, kind="stable"), satellites, ports))


@compiled
def _fill_ports(pairs: Ints, order: Ints, satellites: int, ports: int) -> Ints:
    free = np.full(satellites, ports)
    chosen = np.empty(satellites * ports // 2, np.int64)
    count = 0
    for row in order:
        a, b = pairs[row, 0], pairs[row, 1]
        if free[a] and free[b]:
            free[a] -= 1
            free[b] -= 1
            chosen[count] = row
            count += 1
    return chosen[:count]
