"""Names for the array types that the layers pass to each other."""

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Singles = NDArray[np.float32]
Ints = NDArray[np.int64]
Bools = NDArray[np.bool_]
Bytes = NDArray[np.uint8]


def link_keys(links: Ints) -> Ints:
    """One integer per (low, high) row, which sorts as the rows do, so that sets of links are flat arrays."""
    return links[:, 0] << 32 | links[:, 1]


def links_from_keys(keys: Ints) -> Ints:
    return np.column_stack((keys >> 32, keys & 0xFFFFFFFF))


def is_among(keys: Ints, ascending: Ints) -> Bools:
    """As `np.isin`, but several times quicker for having the second sorted."""
    if not len(ascending):
        return np.zeros(len(keys), bool)
    found: Bools = ascending.take(np.searchsorted(ascending, keys), mode="clip") == keys
    return found


def kept_rows(links: Ints, keep: Bools) -> Ints:
    """As `links[keep]`, which is several times slower, and copies even when all are kept."""
    return links if keep.all() else links.take(np.flatnonzero(keep), 0)
