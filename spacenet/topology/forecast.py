"""This module forecasts which pairs can stay linked, how long their links are, and how long they last."""

import math
from dataclasses import dataclass

import numpy as np

from spacenet.common.arrays import Bools, Floats, Ints, link_keys
from spacenet.common.compiled import compiled, inlined
from spacenet.links.sight import ATMOSPHERE_RADIUS_KM, candidate_pairs, measure_pair
from spacenet.links.slew import orbital_motion, pair_slew_deg_per_s
from spacenet.topology.window import Window

FORECAST_S = 3000.0
"""This is about half a low orbit. The geometry of two orbits then repeats, so a link that lasts this long
stays up.
"""

# These round numbers limit the work. A low satellite moves 2° in 30 s, and 400 such samples span two orbits.
HOLD_SAMPLE_S = 30.0
_MOST_HOLD_SAMPLES = 400
_LATER_SAMPLES = 20
# Between two samples a link can be a little longer, lower or faster-turning than at either, so each sample
# must meet the limits with these margins.
_MARGIN_KM = 3.0
_SLEW_MARGIN = 0.98


@dataclass(frozen=True)
class Pairs:
    """This table has a row for each pair of satellites that can stay linked until the next re-plan."""

    ends: Ints
    length_km: Floats
    """This is each pair's mean length until the next re-plan."""
    spare_s: Floats
    """This is how long each pair stays feasible after the next re-plan, up to `FORECAST_S`."""

    def __len__(self) -> int:
        return len(self.ends)

    def among(self, ends: Ints) -> Bools:
        """Return, for each pair, whether it is a row of `ends`."""
        return np.isin(link_keys(self.ends), link_keys(ends))

    def only(self, rows: Bools | Ints) -> "Pairs":
        return Pairs(self.ends[rows], self.length_km[rows], self.spare_s[rows])

    def joined(self, other_pairs: "Pairs") -> "Pairs":
        return Pairs(
            np.concatenate((self.ends, other_pairs.ends)),
            np.concatenate((self.length_km, other_pairs.length_km)),
            np.concatenate((self.spare_s, other_pairs.spare_s)),
        )


class LinkForecast:
    """This holds sampled positions through the hold, and for `FORECAST_S` beyond it.

    The hold is the interval from this re-plan to the next, in which the chosen links are kept.
    """

    def __init__(self, window: Window) -> None:
        hold_s = window.settings.interval_s
        hold_samples = min(math.ceil(hold_s / HOLD_SAMPLE_S), _MOST_HOLD_SAMPLES) + 1
        later_s = hold_s + np.linspace(0, FORECAST_S, _LATER_SAMPLES + 1)[1:]
        self.hold_times_s: Floats = window.time_s + np.linspace(0, hold_s, hold_samples)
        times_s = [*self.hold_times_s, *(window.time_s + later_s)]
        self._after_s = np.array(times_s) - window.time_s
        self.track_km: Floats = np.array([window.position_km(time_s) for time_s in times_s])
        """The positions are indexed by sample, then by satellite."""
        self.middle_km: Floats = self.track_km[hold_samples // 2]
        self._later_km = self.track_km[hold_samples + 2 : hold_samples + _LATER_SAMPLES // 2 : 3]
        self._max_range_km = float(window.settings.max_range_km)
        self._max_slew_deg_per_s = window.settings.max_slew_deg_per_s
        if self._max_slew_deg_per_s is not None:
            self._motion = np.array([orbital_motion(window.constellation, time_s) for time_s in times_s])
            self._half_gap_s = np.diff(times_s, prepend=2 * times_s[0] - times_s[1]) / 2

    def lasting(self, ends: Ints, first: int = 0, last: int | None = None) -> Pairs:
        """Return the pairs that are feasible throughout the hold, or from its sample `first` to `last`."""
        length_km, later_samples = self._measure(ends, first, last)
        return Pairs(ends, length_km, later_samples * (FORECAST_S / _LATER_SAMPLES)).only(later_samples >= 0)

    def lifetime_s(self, ends: Ints) -> tuple[Floats, Floats]:
        """Return each pair's lifetime, and its mean length in km during that time.

        The lifetime runs from now to the last sample in the unbroken run of feasible ones, and is -1 if the
        pair is not feasible now. The mean covers the hold at most.
        """
        length_km, later_samples = self._measure(ends, 0, None)
        hold_samples = len(self.hold_times_s)
        samples = later_samples.astype(np.int64) + hold_samples
        lifetime_s = np.append(-1.0, self._after_s)[samples]
        return lifetime_s, length_km * hold_samples / samples.clip(1, hold_samples)

    def _measure(self, ends: Ints, first: int, last: int | None) -> tuple[Floats, Floats]:
        """Return each pair's mean length in km, and for how many samples after the hold it is feasible."""
        hold_samples = len(self.hold_times_s)
        track_km = self.track_km if last is None else self.track_km[first : last + 1]
        length_km, later_samples = np.empty(len(ends)), np.empty(len(ends))
        ends = np.ascontiguousarray(ends)
        _measure_over_time(
            track_km, min(hold_samples, len(track_km)), self._max_range_km, ends, length_km, later_samples
        )
        if self._max_slew_deg_per_s is not None:
            samples = slice(None) if last is None else slice(first, last + 1)
            limit = self._max_slew_deg_per_s * _SLEW_MARGIN
            sampled = self._motion[samples], self._half_gap_s[samples], min(hold_samples, len(track_km))
            _cut_where_too_fast(*sampled, limit, ends, later_samples)
        return length_km, later_samples

    def later_length_km(self, ends: Ints) -> Floats:
        """Return each pair's mean length over the quarter orbit after the next re-plan.

        The length is NaN if either satellite decays.
        """
        offset_km = self._later_km[:, ends[:, 0]] - self._later_km[:, ends[:, 1]]
        length_km: Floats = np.sqrt(np.einsum("tlx,tlx->tl", offset_km, offset_km)).mean(axis=0)
        return length_km

    def near_pairs(self, satellites: Ints, first: int = 0, last: int | None = None) -> Ints:
        """Return a superset of the lasting pairs among these satellites, which is quick to find.

        `satellites` must be in ascending order.
        """
        last = len(self.hold_times_s) - 1 if last is None else last
        instants = [self.track_km[sample, satellites] for sample in (first, (first + last) // 2, last)]
        return satellites[candidate_pairs(instants, self._max_range_km)]


@inlined
def _clear_length_km(position_km: Floats, a: int, b: int, max_range_km: float) -> float:
    """Return a link's length if it is in sight and in range with a margin, and -1 otherwise."""
    length_km, closest_km = measure_pair(position_km, a, b)
    is_clear = length_km < max_range_km - _MARGIN_KM and closest_km > ATMOSPHERE_RADIUS_KM + _MARGIN_KM
    return length_km if is_clear else -1.0


@compiled
def _measure_over_time(
    track_km: Floats,
    hold_samples: int,
    max_range_km: float,
    ends: Ints,
    length_km: Floats,
    later_samples: Floats,
) -> None:
    """Fill in each pair's mean length over the hold, and for how many more samples it is feasible.

    The number of samples is negative for a pair that does not last through the hold.
    """
    for row in range(len(ends)):
        total_km = 0.0
        sample = 0
        while sample < len(track_km):
            now_km = _clear_length_km(track_km[sample], ends[row, 0], ends[row, 1], max_range_km)
            if now_km < 0:
                break
            total_km += now_km if sample < hold_samples else 0.0
            sample += 1
        length_km[row], later_samples[row] = total_km / hold_samples, sample - hold_samples


@compiled
def _cut_where_too_fast(
    motion: Floats,
    half_gap_s: Floats,
    hold_samples: int,
    limit_deg_per_s: float,
    ends: Ints,
    later_samples: Floats,
) -> None:
    """Lower `later_samples` so that each pair ends at the first sample near which it turns too fast."""
    for row in range(len(ends)):
        for sample in range(hold_samples + int(later_samples[row])):
            a, b = ends[row, 0], ends[row, 1]
            now_deg_per_s = pair_slew_deg_per_s(motion[sample], a, b, 0.0)
            closest_deg_per_s = pair_slew_deg_per_s(motion[sample], a, b, half_gap_s[sample])
            if max(now_deg_per_s, closest_deg_per_s) > limit_deg_per_s:
                later_samples[row] = sample - hold_samples
                break
