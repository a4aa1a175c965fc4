"""A set of links as a table, in which compiled code can look one up."""

import numpy as np

from spacenet.arrays import Ints
from spacenet.compiled import compiled, inlined

NOBODY = -1


def partner_table(links: Ints, satellites: int) -> Ints:
    """Row i holds the satellites linked to i, then NOBODY."""
    table = np.full((satellites, np.bincount(links.ravel(), minlength=1).max()), NOBODY, np.int64)
    _fill(np.ascontiguousarray(links), table)
    return table


@inlined
def are_partners(table: Ints, a: int, b: int) -> bool:
    found = False
    for port in range(table.shape[1]):
        found |= table[a, port] == b
    return found


@inlined
def add_partners(table: Ints, a: int, b: int) -> None:
    for one, other in ((a, b), (b, a)):
        port = 0
        while table[one, port] != NOBODY:
            port += 1
        table[one, port] = other


@compiled
def _fill(links: Ints, table: Ints) -> None:
    for row in range(len(links)):
        add_partners(table, links[row, 0], links[row, 1])
