"""Fits an access profile to a recording, by the method of simulated moments.

Each parameter has one statistic that it mainly governs. The model is probed at the recording's own times,
and each parameter is moved until its statistic agrees. So sparse probes bias both sides alike, and what the
geometry explains is not fitted again.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from datetime import UTC, datetime
from typing import NamedTuple

import numpy as np

from spacenet.common.arrays import Floats
from spacenet.common.progress import Progress, no_progress
from spacenet.errors import InputError
from spacenet.links.access import SlottedLink
from spacenet.links.replay import ReplayedLink
from spacenet.links.timetable import DOWN, UP
from spacenet.planning.expected import Expectation, round_trips_ms
from spacenet.planning.outcome import outage_warnings
from spacenet.planning.timeline import make_timeline
from spacenet.readers.recordings.recording import LinkRecording
from spacenet.readers.section import Origin
from spacenet.results.round_trips import w1_ms
from spacenet.scenario.access import IDEAL, Access, resolve_access
from spacenet.scenario.schema import Scenario

_LEAST_SLOTS, _LEAST_PROBES_A_SLOT = 8, 8
_SIMULATED_SLOTS = 400
"""A shorter recording is repeated to fill this many slots. A median over them is steady to about 2%."""
_PLANNED_SLOTS = 60
_ROUNDS = 12
_BOUNDARY_S = 0.6
"""Probes within this time of a slot boundary are used only to fit the hold."""
_PEAK_S = 0.15
_DETOUR_MS = 10.0
"""A slot whose quickest probes are this much above the usual has a detour."""
_LEAST_EVENTS = 5
"""It takes this many detours or stalls to fit their size, and not only how often they come."""
_NORMAL_IQR = 1.349


class _Moments(NamedTuple):
    """Statistics of round trips, each named for the parameter that it governs. NaN means unknown."""

    fixed_ms: float
    level_ms: float
    detour_share: float
    detour_ms: float
    gap_ms: float
    gap_sigma: float
    hold_ms: float
    stalls_per_s: float
    stall_ms: float


_GAINS = {"fixed_ms": 1.0, "level_ms": 1.0, "detour_share": 1.0, "detour_ms": 0.8}
_GAINS |= {"gap_ms": 1.0, "gap_sigma": 0.8, "hold_ms": 0.8, "stalls_per_s": 0.5, "stall_ms": 0.5}
"""A parameter moves by its gain times the error in its statistic.

For the fit to be stable, a gain is at most the inverse of the parameter's effect on the statistic.
"""


@dataclass
class Calibration:
    """A fitted profile, with the keys that were fitted and notes on how well it fits."""

    access: Access
    fitted: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


def calibrate(recording: LinkRecording, scenario: Scenario, progress: Progress = no_progress) -> Calibration:
    """Fit a profile to the recording, starting from the scenario's profile or else from `starlink`."""
    access = scenario.access
    if access.profile == IDEAL:
        access = Access.model_validate(resolve_access("starlink", Origin()))
    result = Calibration(access)
    _fit_rates(result, recording)
    if recording.rtt_ms is not None or not result.fitted:
        rtt_ms = recording.round_trips_ms("to fit a profile", 100, _LEAST_SLOTS * access.slot_s)
        sent_s = recording.time_s + _start_unix_s(result, recording, rtt_ms)
        _fit_delays(
            result, recording, sent_s[~np.isnan(rtt_ms)], rtt_ms[~np.isnan(rtt_ms)], scenario, progress
        )
    return result


def _fit_rates(result: Calibration, recording: LinkRecording) -> None:
    """Fit each direction's rate and its spread to the mean rates of the slots that have samples."""
    slot_s = result.access.slot_s
    link = ReplayedLink(recording, datetime.fromtimestamp(0, UTC))
    has_opportunities = (
        recording.down.opportunities_ms is not None or recording.up.opportunities_ms is not None
    )
    slots = (
        np.arange(math.ceil(link.period_s / slot_s))
        if has_opportunities
        else np.unique(recording.time_s // slot_s)
    )
    means_mbps = np.array([link.mean_rates_mbps(at_s, at_s + slot_s) for at_s in slots * slot_s])
    for name, mbps in (("down", means_mbps[:, DOWN]), ("up", means_mbps[:, UP])):
        if np.count_nonzero(mbps > 0) >= _LEAST_SLOTS // 2:
            low, median, high = np.percentile(np.log(mbps[mbps > 0]), [25, 50, 75])
            _set(result, {f"{name}_mbps": math.exp(median), f"{name}_sigma": (high - low) / _NORMAL_IQR})


def _start_unix_s(result: Calibration, recording: LinkRecording, rtt_ms: Floats) -> float:
    """Return when the recording starts, in Unix time.

    An undated recording is placed so that the slowest moment of its slots falls at the start of a hold.
    """
    if recording.start_unix_s is not None:
        return recording.start_unix_s
    access, width_s = result.access, max(0.05, recording.interval_s)
    phase = (recording.time_s % access.slot_s // width_s).astype(int)
    total_ms = np.bincount(phase, np.nan_to_num(rtt_ms - np.nanmedian(rtt_ms)))
    slowest_s = float(np.argmax(total_ms / np.maximum(np.bincount(phase), 1))) * width_s
    result.notes.append(f"It has no dates. Its slots are taken to begin {slowest_s:.2f} s into it")
    return access.slot_offset_s - slowest_s


def _fit_delays(
    result: Calibration,
    recording: LinkRecording,
    sent_s: Floats,
    rtt_ms: Floats,
    scenario: Scenario,
    progress: Progress,
) -> None:
    """Move each delay parameter, in rounds, until the model's statistics match the recording's."""
    if (recorded := _moments(result.access, sent_s, rtt_ms)) is None:
        raise InputError(
            f"{recording.source}: has fewer than {_LEAST_SLOTS} slots of {result.access.slot_s:g} s with "
            f"{_LEAST_PROBES_A_SLOT} replies each. Probe more often, as with: ping -D -i 0.01 -w 600 HOST"
        )
    if recording.interval_s > _PEAK_S / 3:
        recorded = recorded._replace(hold_ms=math.nan, stall_ms=math.nan)
        result.notes.append(f"Its probes are too far apart to show the hold. That needs {_PEAK_S / 3:g} s")
    path_ms = _planned_paths_ms(scenario, result.access, progress)
    for fit_round in range(_ROUNDS):
        simulated = _moments(result.access, *_simulated(result.access, sent_s, path_ms)) or recorded
        errors = {
            name: target - actual
            for name, target, actual in zip(_Moments._fields, recorded, simulated, strict=True)
        }
        moved = {name: getattr(result.access, name) + _GAINS[name] * error for name, error in errors.items()}
        _set(result, {name: value for name, value in moved.items() if not math.isnan(value)})
        progress("Fitting", fit_round + 1, _ROUNDS)
    model_ms = _simulated(result.access, sent_s, path_ms)[1]
    medians = f"{np.median(model_ms):.1f} ms against the recording's {np.median(rtt_ms):.1f}"
    result.notes.append(f"Fitted, its median is {medians}, and W1 is {w1_ms(model_ms, rtt_ms):.1f} ms")
    if not result.access.fixed_ms and errors["fixed_ms"] < -1:
        result.notes.append(
            "The planned path alone is slower than the recording. Check the PoP and the gateways"
        )


def _set(result: Calibration, values: dict[str, float]) -> None:
    """Store fitted values in the profile, clipped to each key's bounds and rounded to four figures."""
    for name, value in values.items():
        low, high = Access.model_fields[name].metadata[0].ge, Access.model_fields[name].metadata[1].le
        values[name] = float(f"{np.clip(value, 0.5 if name == 'gap_ms' else low, high):.4g}")
    result.access = result.access.model_copy(update=values)
    result.fitted = list(dict.fromkeys([*result.fitted, *values]))


def _planned_paths_ms(scenario: Scenario, access: Access, progress: Progress) -> Floats:
    """Plan some slots, and return the one-way delay in each for the first flow with a terminal."""
    stations = {
        name: station.model_copy(update={"trace": None}) for name, station in scenario.stations.items()
    }
    keys = {"stations": stations, "access": access, "events": (), "step_s": access.slot_s}
    # A station's track may end with the scenario, so a scenario that has one is not made longer.
    has_tracks = any(station.track for station in stations.values())
    duration_s = scenario.duration_s if has_tracks else _PLANNED_SLOTS * access.slot_s
    timeline = make_timeline(
        scenario.model_copy(update={**keys, "duration_s": duration_s}), progress=progress
    )
    if not (paths := Expectation(timeline).paths):
        problem = "no flow has a terminal. Give the dish that made the recording `role: terminal`"
        raise scenario.error(("stations",), problem)
    one_way_ms = next(iter(paths.values()))[0]
    if np.isnan(one_way_ms).all():
        raise InputError(f"The terminal never has a path. {' '.join(outage_warnings(timeline)[:1])}")
    known_ms: Floats = one_way_ms[~np.isnan(one_way_ms)]
    return known_ms


def _simulated(access: Access, sent_s: Floats, path_ms: Floats) -> tuple[Floats, Floats]:
    """Return the send times and round trips of the model when it is probed as the recording was.

    The recording's probes are repeated if they cover too few slots.
    """
    slot = ((sent_s - access.slot_offset_s) // access.slot_s).astype(np.int64)
    slots, slot_index = np.unique(slot, return_inverse=True)
    within_s = sent_s - access.slot_offset_s - slot * access.slot_s

    def laid_end_to_end() -> Iterator[Floats]:
        for first in range(0, _SIMULATED_SLOTS, len(slots)):
            yield ((first + slot_index) * access.slot_s + access.slot_offset_s + within_s)[
                first + slot_index < _SIMULATED_SLOTS
            ]

    times_s = np.concatenate(list(laid_end_to_end()))
    link = SlottedLink(access, "", datetime.fromtimestamp(0, UTC))
    down, up = (link.timetable(direction, times_s[0], times_s[-1] + 60) for direction in (DOWN, UP))
    one_way_ms = path_ms[((times_s - access.slot_offset_s) // access.slot_s).astype(int) % len(path_ms)]
    return times_s, round_trips_ms(times_s, one_way_ms, (down, up), None)[0]


def _moments(access: Access, sent_s: Floats, rtt_ms: Floats) -> _Moments | None:
    """Return the statistics of some round trips, or None if too few slots have enough replies."""
    slot, within_s = np.divmod(sent_s - access.slot_offset_s, access.slot_s)
    margin_s = min(_BOUNDARY_S, access.slot_s / 8)
    is_calm = (within_s > margin_s) & (within_s < access.slot_s - margin_s)
    calm_ms = np.split(rtt_ms[is_calm], np.flatnonzero(np.diff(slot[is_calm])) + 1)
    if (
        len(calm_ms := [slot_ms for slot_ms in calm_ms if len(slot_ms) >= _LEAST_PROBES_A_SLOT])
        < _LEAST_SLOTS
    ):
        return None
    low_ms, high_ms = np.array([np.percentile(slot_ms, [10, 70]) for slot_ms in calm_ms]).T
    wait_ms, above_ms = np.maximum(high_ms - low_ms, 0.1), low_ms - np.median(low_ms)
    detours_ms = above_ms[above_ms > _DETOUR_MS]
    # A probe counts as stalled if it is later than the gaps between transmit opportunities can explain, in
    # all but a few cases in a thousand.
    late_ms = np.concatenate(
        [slot_ms - limit_ms for slot_ms, limit_ms in zip(calm_ms, low_ms + 4 * wait_ms + 2, strict=True)]
    )
    stalled_ms, size_s = late_ms[late_ms > 0], max(access.stall_ms, 10) / 1000
    return _Moments(
        fixed_ms=float(np.median(low_ms)),
        level_ms=float(np.mean(np.abs(np.minimum(above_ms, _DETOUR_MS)))),
        detour_share=len(detours_ms) / len(low_ms),
        detour_ms=float(np.median(detours_ms)) if len(detours_ms) >= _LEAST_EVENTS else math.nan,
        gap_ms=float(np.median(wait_ms)),
        gap_sigma=float(np.subtract(*np.percentile(np.log(wait_ms), [75, 25]))) / _NORMAL_IQR,
        hold_ms=_peak_ms(access, sent_s, rtt_ms, 0.0) - _peak_ms(access, sent_s, rtt_ms, access.slot_s / 2),
        stalls_per_s=len(stalled_ms) / len(late_ms) / size_s,
        stall_ms=float(np.median(stalled_ms)) if len(stalled_ms) >= 20 * _LEAST_EVENTS else math.nan,
    )


def _peak_ms(access: Access, sent_s: Floats, rtt_ms: Floats, into_slot_s: float) -> float:
    """Return the median, over the slots, of the slowest probe sent about `into_slot_s` into each."""
    slot, after_s = np.divmod(sent_s - access.slot_offset_s - into_slot_s + _PEAK_S, access.slot_s)
    if not (is_near := after_s < 2 * _PEAK_S).any():
        return math.nan
    starts = np.unique(slot[is_near], return_index=True)[1]
    return float(np.median(np.maximum.reduceat(rtt_ms[is_near], starts)))
