"""This module tracks which links have finished pointing.

A link has finished once it has been reserved and feasible, without a break, for `topology.acquisition`.
"""

import math

import numpy as np

from spacenet.common.arrays import Floats, Ints, link_keys
from spacenet.topology.window import ReservedLinks

# Sight is checked at least this often while a link points. Only a graze can break it for a shorter time.
_CHECK_EVERY_S = 5.0
_ROUNDING_S = 1e-9


class Pointing:
    """This tracks how long each link's two terminals have had each other in view."""

    def __init__(self, steps_s: Floats, acquisition_s: float) -> None:
        self._acquisition_s = acquisition_s
        self._checks_s = _check_times_s(steps_s, acquisition_s)
        self._keys: Ints = np.empty(0, np.int64)
        self._since_s: Floats = np.empty(0)

    def checks_s(self, after_s: float, until_s: float) -> list[float]:
        """Return the times at which `observe` must be called, after `after_s` and up to `until_s`."""
        first, last = np.searchsorted(self._checks_s, [after_s, until_s], side="right")
        return list(self._checks_s[first:last].tolist())

    def observe(self, time_s: float, links: Ints) -> None:
        """Record the sorted links that are reserved and feasible now. Links at time 0 need not point."""
        keys = link_keys(links)
        since_s = np.full(len(keys), time_s if time_s > 0 else -math.inf)
        _, rows_now, rows_before = np.intersect1d(keys, self._keys, assume_unique=True, return_indices=True)
        since_s[rows_now] = self._since_s[rows_before]
        self._keys, self._since_s = keys, since_s

    def acquired(self, time_s: float, held: ReservedLinks) -> Ints:
        """Return the links that have finished pointing at a time.

        A link that gave up its ports between two checks must also point again, which `held` shows.
        """
        in_view = self._keys[self._since_s <= time_s - self._acquisition_s + _ROUNDING_S]
        ready_s = np.where(held.start_s > 0, held.start_s + self._acquisition_s - _ROUNDING_S, 0)
        ready = ReservedLinks(held.links, ready_s, held.end_s).at(time_s)
        return ready[np.isin(link_keys(ready), in_view)]


def _check_times_s(steps_s: Floats, acquisition_s: float) -> Floats:
    """Return the times at which to check whether the links are in sight.

    They are each step, the instant from which a link must have pointed to be up at that step, and enough
    times in between. So whether a link is up at some time does not depend on the length of a step.
    """
    step_s = float(steps_s[1]) if len(steps_s) > 1 else 0.0
    back_s = np.append(np.arange(0, min(step_s, acquisition_s), _CHECK_EVERY_S), [0, acquisition_s])
    times_s: Floats = np.unique(np.round(steps_s[:, None] - back_s, 9))
    return times_s[times_s >= 0]
