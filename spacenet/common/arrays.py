"""This module names the array types that the layers pass to each other, and handles arrays of links."""

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Singles = NDArray[np.float32]
Ints = NDArray[np.int64]
Bools = NDArray[np.bool_]
Bytes = NDArray[np.uint8]


def link_keys(links: Ints) -> Ints:
    """Return one integer for each (low, high) row, so that a set of links can be a flat array.

    The integers sort in the same order as the rows.
    """
    return links[:, 0] << 32 | links[:, 1]


def links_from_keys(keys: Ints) -> Ints:
    return np.column_stack((keys >> 32, keys & 0xFFFFFFFF))


def is_among(keys: Ints, ascending: Ints) -> Bools:
    """Return which of `keys` are in `ascending`. Since that is sorted, this is several times faster than
    `np.isin`.
    """
    if not len(ascending):
        return np.zeros(len(keys), bool)
    is_present: Bools = ascending.take(np.searchsorted(ascending, keys), mode="clip") == keys
    return is_present


def kept_rows(links: Ints, keep: Bools) -> Ints:
    """Return `links[keep]`, but several times faster, and without a copy when every row is kept."""
    return links if keep.all() else links.take(np.flatnonzero(keep), 0)
