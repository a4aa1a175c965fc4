"""This module checks whatever an algorithm returns against the paper's constraints and the slew limit.

The constraints are C1 (ports), C2 (duplex), C3 (line of sight) and C4 (range).
"""

import math
import reprlib
from collections.abc import Iterable, Mapping
from numbers import Integral, Real
from typing import Any

import numpy as np

from spacenet.common.arrays import Ints, link_keys, links_from_keys
from spacenet.errors import InputError
from spacenet.links.sight import ATMOSPHERE_RADIUS_KM, measure_links
from spacenet.topology.window import ReservedLinks, Window

_ADVICE = "Return pairs of satellite indices, such as [(0, 1), (1, 2)]"


def validated(chosen: object, window: Window) -> ReservedLinks:
    """Return an algorithm's links in order, each once. Raise InputError if they break a constraint.

    A pair stands for both directions, so giving it either way round, or both, is one duplex link (C2).
    Plain pairs must be feasible now. Links with times of their own are down whenever they are not.
    A link has its ports from when it begins to point, so C1 counts it before it carries anything.
    """
    given, plain_pairs = (
        (chosen, chosen.links[:0]) if isinstance(chosen, ReservedLinks) else _read(chosen, window)
    )
    reserved = given.merged()
    for row in np.flatnonzero(reserved.links[:, 0] == reserved.links[:, 1]):
        raise _constraint_error(
            window, reserved.links[row], "C2 (duplex): a link joins two different satellites"
        )
    plain_pairs = links_from_keys(np.unique(link_keys(np.sort(plain_pairs, axis=1))))
    _check_sight(plain_pairs, window)
    _check_slew(plain_pairs, window)
    _check_ports(reserved, window)
    return reserved


def _read(chosen: object, window: Window) -> tuple[ReservedLinks, Ints]:
    """Return all the links that an algorithm chose, and those of them that came as plain pairs.

    This is strict, because NumPy would turn 1.7 into satellite 1, -1 into the last one, and triples into
    pairs.
    """
    if isinstance(chosen, np.ndarray) and chosen.dtype.kind in "iu" and chosen.shape[1:] == (2,):
        outside = ((chosen < 0) | (chosen >= window.satellites)).any(axis=1)
        if not outside.any():
            links = np.array(chosen, np.int64)
            return ReservedLinks.always(links), links
    if isinstance(chosen, np.ndarray):
        chosen = chosen.tolist()
    if not isinstance(chosen, Iterable) or isinstance(chosen, str | bytes):
        raise _error(window, f"it returned {reprlib.repr(chosen)}. {_ADVICE}")
    pairs, spans_s, is_plain = [], [], []
    for item in chosen:
        is_collection = isinstance(item, Iterable) and not isinstance(item, str | bytes | Mapping)
        values = list(item) if is_collection else []
        is_timed = len(values) == 4
        pairs.append(_as_pair(item, values[:2] if is_timed else values, window))
        spans_s.append(_as_span_s(item, *values[2:], window=window) if is_timed else (0.0, math.inf))
        is_plain.append(not is_timed)
    links = np.array(pairs, np.int64).reshape(-1, 2)
    return ReservedLinks(links, *np.array(spans_s).reshape(-1, 2).T), links[np.array(is_plain, bool)]


def _as_span_s(item: object, start_s: object, end_s: object, *, window: Window) -> tuple[float, float]:
    if isinstance(start_s, Real) and isinstance(end_s, Real):
        span_s = max(float(start_s), window.time_s), float(end_s)
        if span_s[0] < span_s[1]:
            return span_s
    raise _error(
        window,
        f"{reprlib.repr(item)} is not (a, b, start_s, end_s) with an end after both its start and now. "
        "Times count from the start of the run, as window.time_s does",
    )


def _as_pair(item: object, ends: list[Any], window: Window) -> list[int]:
    if len(ends) != 2 or not all(isinstance(end, Integral) and not isinstance(end, bool) for end in ends):
        raise _error(window, f"{reprlib.repr(item)} is not a pair of whole numbers. {_ADVICE}")
    a, b = map(int, ends)
    if not (0 <= a < window.satellites and 0 <= b < window.satellites):
        raise _error(
            window,
            f"link ({a}, {b}) names a satellite that does not exist. "
            f"Give indices from 0 to {window.satellites - 1}, not catalogue numbers",
        )
    return [a, b]


def _check_sight(links: Ints, window: Window) -> None:
    length_km, closest_km = measure_links(window.position_km(window.time_s), links)
    max_range_km = window.settings.max_range_km
    for row in np.flatnonzero(~((closest_km > ATMOSPHERE_RADIUS_KM) & (length_km < max_range_km))):
        faults = []
        if np.isnan(length_km[row]):
            faults.append("C3 (line of sight): one end has decayed and has no position")
        if closest_km[row] <= ATMOSPHERE_RADIUS_KM:
            faults.append(
                f"C3 (line of sight): it passes {closest_km[row]:,.0f} km from the Earth's centre, "
                f"under {ATMOSPHERE_RADIUS_KM:,.0f} km"
            )
        if length_km[row] >= max_range_km:
            faults.append(
                f"C4 (range): it is {length_km[row]:,.0f} km long "
                f"and topology.max_range_km, or a laser's range_km, is {max_range_km:g}"
            )
        raise _constraint_error(window, links[row], "; and ".join(faults))


def _check_slew(links: Ints, window: Window) -> None:
    for link in links[~window.can_track(window.time_s, links)]:
        rate_deg_per_s = window.slew_deg_per_s(window.time_s, link[None])[0]
        limit = f"topology.max_slew_deg_per_s is {window.settings.max_slew_deg_per_s:g}"
        raise _constraint_error(
            window, link, f"the slew limit: a terminal must turn at {rate_deg_per_s:.3g}°/s and {limit}"
        )


def _check_ports(reserved: ReservedLinks, window: Window) -> None:
    """Check that no satellite ever has more links than ports. A freed port can be reused at once."""
    satellite = np.tile(reserved.links.ravel(), 2)
    time_s = np.repeat(np.concatenate((reserved.start_s, reserved.end_s)), 2)
    change = np.repeat([1, -1], reserved.links.size)
    order = np.lexsort((change, time_s, satellite))
    ports = window.settings.ports
    for event in order[np.cumsum(change[order]) > ports]:
        when_s = max(window.time_s, float(time_s[event]))
        count = int((reserved.at(when_s) == satellite[event]).sum())
        number = window.constellation.numbers[satellite[event]]
        detail = f"C1 (ports): satellite {number} has {count} links and topology.ports is {ports}"
        raise _constraint_error(window, reserved.links[event // 2], detail, when_s)


def _constraint_error(window: Window, link: Ints, constraint: str, time_s: float | None = None) -> InputError:
    a, b = window.constellation.numbers[link]
    return _error(window, f"link {a}:{b} (indices {link[0]} and {link[1]}) breaks {constraint}", time_s)


def _error(window: Window, problem: str, time_s: float | None = None) -> InputError:
    time_s = window.time_s if time_s is None else time_s
    return InputError(f"Algorithm {window.settings.algorithm}, at {time_s:g} s: {problem}.")
