"""Which pairs can stay linked until the next re-plan, how long they are meanwhile, and how long they last."""

import math
from dataclasses import dataclass

import numpy as np

from spacenet.common.arrays import Bools, Floats, Ints, link_keys
from spacenet.common.compiled import compiled, inlined
from spacenet.links.sight import ATMOSPHERE_RADIUS_KM, candidate_pairs, measure_pair
from spacenet.links.slew import orbital_motion, pair_slew_deg_per_s
from spacenet.topology.window import Window

FORECAST_S = 3000.0
"""About half a low orbit. Two orbits' geometry then repeats, so a link that lasts this long stays up."""

# Round limits on the work. A low satellite moves 2° in 30 s, and 400 such samples span two orbits.
HOLD_SAMPLE_S = 30.0
_MOST_HOLD_SAMPLES = 400
_LATER_SAMPLES = 20
# Between two samples a link can be a little longer or lower than at either, so it must pass by this much.
_MARGIN_KM = 3.0
_SLEW_MARGIN = 0.98


@dataclass(frozen=True)
class Pairs:
    """Pairs of satellites that can stay linked until the next re-plan, a row for each."""

    ends: Ints
    length_km: Floats
    """The mean until the next re-plan."""
    spare_s: Floats
    """How long it stays feasible after the next re-plan, up to `FORECAST_S`."""

    def __len__(self) -> int:
        return len(self.ends)

    def among(self, ends: Ints) -> Bools:
        return np.isin(link_keys(self.ends), link_keys(ends))

    def only(self, rows: Bools | Ints) -> "Pairs":
        return Pairs(self.ends[rows], self.length_km[rows], self.spare_s[rows])

    def joined(self, other: "Pairs") -> "Pairs":
        return Pairs(
            np.concatenate((self.ends, other.ends)),
            np.concatenate((self.length_km, other.length_km)),
            np.concatenate((self.spare_s, other.spare_s)),
        )


class LinkForecast:
    """Sampled positions through the hold (from this re-plan to the next), and for `FORECAST_S` beyond."""

    def __init__(self, window: Window) -> None:
        hold_s = window.settings.interval_s
        held = min(math.ceil(hold_s / HOLD_SAMPLE_S), _MOST_HOLD_SAMPLES) + 1
        later_s = hold_s + np.linspace(0, FORECAST_S, _LATER_SAMPLES + 1)[1:]
        self.hold_times_s: Floats = window.time_s + np.linspace(0, hold_s, held)
        times_s = [*self.hold_times_s, *(window.time_s + later_s)]
        self._after_s = np.array(times_s) - window.time_s
        self.track_km: Floats = np.array([window.position_km(time_s) for time_s in times_s])
        """By time, then satellite."""
        self.middle_km: Floats = self.track_km[held // 2]
        self._later_km = self.track_km[held + 2 : held + _LATER_SAMPLES // 2 : 3]
        self._max_range_km = float(window.settings.max_range_km)
        self._max_slew_deg_per_s = window.settings.max_slew_deg_per_s
        if self._max_slew_deg_per_s is not None:
            self._motion = np.array([orbital_motion(window.constellation, time_s) for time_s in times_s])
            self._reach_s = np.diff(times_s, prepend=2 * times_s[0] - times_s[1]) / 2

    def lasting(self, ends: Ints, first: int = 0, last: int | None = None) -> Pairs:
        """Those of these pairs that are feasible throughout the hold, or from one sample of it to another."""
        length_km, later = self._measure(ends, first, last)
        return Pairs(ends, length_km, later * (FORECAST_S / _LATER_SAMPLES)).only(later >= 0)

    def life_s(self, ends: Ints) -> tuple[Floats, Floats]:
        """For each pair, how long it stays feasible (-1 if it is not now), and its mean length meanwhile.

        The life runs to the last sample that passes, and the mean is over the hold at most.
        """
        (length_km, later), held = self._measure(ends, 0, None), len(self.hold_times_s)
        samples = later.astype(np.int64) + held
        return np.append(-1.0, self._after_s)[samples], length_km * held / samples.clip(1, held)

    def _measure(self, ends: Ints, first: int, last: int | None) -> tuple[Floats, Floats]:
        held = len(self.hold_times_s)
        track_km = self.track_km if last is None else self.track_km[first : last + 1]
        length_km, later = np.empty(len(ends)), np.empty(len(ends))
        ends = np.ascontiguousarray(ends)
        _measure_over_time(track_km, min(held, len(track_km)), self._max_range_km, ends, length_km, later)
        if self._max_slew_deg_per_s is not None:
            samples = slice(None) if last is None else slice(first, last + 1)
            limit = self._max_slew_deg_per_s * _SLEW_MARGIN
            sampled = self._motion[samples], self._reach_s[samples], min(held, len(track_km))
            _cut_where_too_fast(*sampled, limit, ends, later)
        return length_km, later

    def later_length_km(self, ends: Ints) -> Floats:
        """The mean distance over the quarter revolution after the next re-plan. NaN if an end decays."""
        offset_km = self._later_km[:, ends[:, 0]] - self._later_km[:, ends[:, 1]]
        length_km: Floats = np.sqrt(np.einsum("tlx,tlx->tl", offset_km, offset_km)).mean(axis=0)
        return length_km

    def near_pairs(self, satellites: Ints, first: int = 0, last: int | None = None) -> Ints:
        """A quick superset of the lasting pairs among these satellites, which are in ascending order."""
        last = len(self.hold_times_s) - 1 if last is None else last
        instants = [self.track_km[sample, satellites] for sample in (first, (first + last) // 2, last)]
        return satellites[candidate_pairs(instants, self._max_range_km)]


@inlined
def _clear_length_km(position_km: Floats, a: int, b: int, max_range_km: float) -> float:
    length_km, closest_km = measure_pair(position_km, a, b)
    is_clear = length_km < max_range_km - _MARGIN_KM and closest_km > ATMOSPHERE_RADIUS_KM + _MARGIN_KM
    return length_km if is_clear else -1.0


@compiled
def _measure_over_time(
    track_km: Floats, held: int, max_range_km: float, ends: Ints, length_km: Floats, later: Floats
) -> None:
    """Fills in each pair's mean length over the `held` samples, and how many more it lasts (< 0: fewer)."""
    for row in range(len(ends)):
        total_km, sample = 0.0, 0
        while sample < len(track_km):
            now_km = _clear_length_km(track_km[sample], ends[row, 0], ends[row, 1], max_range_km)
            if now_km < 0:
                break
            total_km += now_km if sample < held else 0.0
            sample += 1
        length_km[row], later[row] = total_km / held, sample - held


@compiled
def _cut_where_too_fast(
    motion: Floats, reach_s: Floats, held: int, limit_deg_per_s: float, ends: Ints, later: Floats
) -> None:
    """Lowers `later` to the first sample within whose reach a terminal would have to turn too fast."""
    for row in range(len(ends)):
        for sample in range(held + int(later[row])):
            a, b = ends[row, 0], ends[row, 1]
            now = pair_slew_deg_per_s(motion[sample], a, b, 0.0)
            if max(now, pair_slew_deg_per_s(motion[sample], a, b, reach_s[sample])) > limit_deg_per_s:
                later[row] = sample - held
                break
