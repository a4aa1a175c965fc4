"""Which satellite each station talks to."""

import numpy as np

from spacenet.arrays import Floats, Ints


def attach(selection: str, usable: Ints, range_km: Floats, previous: Ints) -> Ints:
    """The rows of `usable` (satellite, station) that a station may route over.

    `nearest` is Eq. 5: delay and 1/capacity both grow with range, so the nearest satellite minimises their
    sum. `longest` keeps the satellite of the `previous` step while it is usable. `route` leaves the choice
    to the shortest path.
    """
    if selection == "route":
        return np.arange(len(usable))
    is_new = np.ones(len(usable), bool)
    if selection == "longest":
        kept = set(map(tuple, previous.tolist()))
        is_new = np.array([tuple(link) not in kept for link in usable.tolist()], bool)
    order = np.lexsort((usable[:, 0], range_km, is_new, usable[:, 1]))
    return order[np.unique(usable[order, 1], return_index=True)[1]]
