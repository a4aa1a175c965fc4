"""This module keeps the network connected while new links point, and until the next plan's links have
pointed.
"""

import numpy as np
from scipy.cluster.hierarchy import DisjointSet

from spacenet.common.arrays import Floats, Ints
from spacenet.topology.components import component_labels
from spacenet.topology.spanner.priced.choice import FREE, Choice


def _spanning_forest(choice: Choice, rows: Ints) -> Ints:
    """Return a spanning forest of these rows by Kruskal's algorithm, preferring the earlier rows."""
    parts = DisjointSet(range(len(choice.ports)))
    return rows[np.flatnonzero([parts.merge(a, b) for a, b in choice.ends[rows].tolist()])]


def fix_a_forest(choice: Choice, value: Floats, enough_s: float) -> None:
    """Mark as fixed enough of the links in force to carry traffic while the new links point.

    Links that last `enough_s` are preferred, and among those the most valuable.
    """
    taken = choice.taken
    order = np.lexsort((-value[taken], -np.minimum(choice.lifetime_s[taken], enough_s)))
    choice.is_fixed[_spanning_forest(choice, taken[order])] = True


def join_parts(choice: Choice, value: Floats, enough_s: float) -> Ints:
    """Take links until those that last `enough_s` connect all they can. Return each satellite's component.

    A satellite with no free port gives up its least valuable link that is neither in the spanning forest of
    the lasting links nor fixed already.
    """
    taken = choice.taken
    satellites = len(choice.ports)
    lasting = taken[choice.lifetime_s[taken] >= enough_s]
    part = component_labels(choice.ends[lasting], satellites)
    rows = np.flatnonzero(part[choice.ends[:, 0]] != part[choice.ends[:, 1]])
    if not len(rows):
        return part
    forest = _spanning_forest(choice, lasting[np.lexsort((-value[lasting], ~choice.is_fixed[lasting]))])
    choice.is_fixed[forest] = True
    rows = rows[choice.lifetime_s[rows] >= enough_s]
    full_ends = (choice.ports != FREE).all(axis=1)[choice.ends[rows]].sum(axis=1)
    parts = DisjointSet(range(part.max() + 1))
    for row in rows[np.lexsort((-value[rows], -choice.lifetime_s[rows], full_ends))].tolist():
        part_a, part_b = part[choice.ends[row]].tolist()
        if not parts.connected(part_a, part_b) and _make_room(choice, value, row):
            choice.take(row)
            choice.is_fixed[row] = parts.merge(part_a, part_b)
    return np.array([parts[label] for label in part.tolist()])


def _make_room(choice: Choice, value: Floats, row: int) -> bool:
    """Free a port at each full end of a pair, and return whether that was possible."""
    full = [ports for ports in choice.ports[choice.ends[row]] if FREE not in ports]
    tradable = [ports[~choice.is_fixed[ports]] for ports in full]
    if not all(map(len, tradable)):
        return False
    for rows in tradable:
        choice.release(int(rows[np.argmin(value[rows])]))
    return True
