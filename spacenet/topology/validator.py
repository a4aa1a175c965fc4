"""The paper's constraints C1 to C4, checked on whatever any algorithm returns."""

from collections.abc import Iterable

import numpy as np

from spacenet.arrays import Ints, link_keys, links_from_keys
from spacenet.errors import InputError
from spacenet.links.sight import ATMOSPHERE_RADIUS_KM, measure_links
from spacenet.topology.window import Window


def validated(chosen: Ints | Iterable[tuple[int, int]], window: Window) -> Ints:
    """The links as sorted (low, high) rows.

    A pair stands for both directions, so giving it either way round, or both, is one duplex link (C2).
    """
    links = np.asarray(chosen if isinstance(chosen, np.ndarray) else list(chosen), dtype=np.int64)
    links = links_from_keys(np.unique(link_keys(np.sort(links.reshape(-1, 2), axis=1))))
    length_km, closest_km = measure_links(window.position_km(window.time_s), links)
    settings = window.settings
    for row in np.flatnonzero(links[:, 0] == links[:, 1]):
        raise _broken(window, links[row], "C2 (duplex): a link joins two different satellites")
    for row in np.flatnonzero(~(closest_km > ATMOSPHERE_RADIUS_KM)):
        detail = f"it passes {closest_km[row]:,.0f} km from the Earth's centre"
        raise _broken(
            window, links[row], f"C3 (line of sight): {detail}, under {ATMOSPHERE_RADIUS_KM:,.0f} km"
        )
    for row in np.flatnonzero(~(length_km < settings.max_range_km)):
        detail = f"it is {length_km[row]:,.0f} km long and topology.max_range_km is {settings.max_range_km:g}"
        raise _broken(window, links[row], f"C4 (range): {detail}")
    degree = np.bincount(links.ravel())
    for satellite in np.flatnonzero(degree > settings.ports):
        detail = f"satellite {window.constellation.numbers[satellite]} has {degree[satellite]} links"
        last = links[(links == satellite).any(axis=1)][-1]
        raise _broken(window, last, f"C1 (ports): {detail} and topology.ports is {settings.ports}")
    return links


def _broken(window: Window, link: Ints, constraint: str) -> InputError:
    a, b = window.constellation.numbers[link]
    return InputError(
        f"Algorithm {window.settings.algorithm}, at {window.time_s:g} s: link {a}:{b} breaks {constraint}."
    )
