"""How closely measurement followed the plan. Taken from the rows, so a killed run has these figures too."""

from dataclasses import dataclass

import numpy as np
from scipy.special import bdtr, bdtrc

from spacenet.common.arrays import Floats
from spacenet.emulation.measure.transfers import under_load
from spacenet.results.measured import IperfSeconds, Probes
from spacenet.results.reading import Run

_LONGEST_PAUSE_S = 1.5  # iperf.csv has a row a second, so a longer gap ends a transfer.
_UNLIKELY = 0.001  # One sound run in a thousand is marked for its losses.


@dataclass(frozen=True)
class PingAgreement:
    """How many probes were lost, and how far the others' round trips were from the plan's."""

    sent: int
    lost: int
    lost_with_path: int
    predicted_lost_with_path: float
    median_rtt_ms: float | None
    median_error_ms: float | None
    p95_error_ms: float | None


def ping_agreement(pings: Probes) -> PingAgreement:
    lost, has_path = np.isnan(pings.rtt_ms), ~np.isnan(pings.predicted_rtt_ms)
    error_ms = np.abs(pings.rtt_ms - pings.predicted_rtt_ms)
    return PingAgreement(
        sent=len(pings),
        lost=int(lost.sum()),
        lost_with_path=int((lost & has_path).sum()),
        predicted_lost_with_path=float(np.nansum(pings.predicted_loss[has_path])),
        median_rtt_ms=_percentile(pings.rtt_ms, 50),
        median_error_ms=_percentile(error_ms, 50),
        p95_error_ms=_percentile(error_ms, 95),
    )


def is_loss_as_predicted(pings: Probes) -> bool:
    """Whether chance explains the losses among the probes that had a path, be they many or few."""
    routed = pings.only(~np.isnan(pings.predicted_rtt_ms))
    lost, at_risk = np.isnan(routed.rtt_ms), routed.predicted_loss > 0
    if lost[~at_risk].any() or not at_risk.any():
        return not lost.any()
    # Unequal chances only narrow the spread (Hoeffding, 1956), so their mean raises no false alarm.
    count, trials, chance = lost.sum(), at_risk.sum(), routed.predicted_loss[at_risk].mean()
    return bool(min(bdtr(count, trials, chance), bdtrc(count - 1, trials, chance)) >= _UNLIKELY / 2)


def mean_throughput_mbps(iperf: IperfSeconds) -> tuple[float, float] | None:
    """Measured and planned, over the seconds that have both."""
    both = iperf.only(~np.isnan(iperf.mbps + iperf.predicted_mbps))
    return (float(both.mbps.mean()), float(both.predicted_mbps.mean())) if len(both) else None


def transfer_spans_s(run: Run) -> Floats:
    """(start, end) rows: when iperf3 was sending on any flow, so that probes may have queued behind it."""
    starts_s = np.sort(IperfSeconds.pooled(run.iperf.values()).time_s)
    is_first = np.diff(starts_s, prepend=-np.inf) > _LONGEST_PAUSE_S
    return np.column_stack((starts_s[is_first], starts_s[np.roll(is_first, -1)] + 1))


def outside_transfers(pings: Probes, run: Run) -> Probes:
    """The probes that the summary calls `idle`: none sent during a transfer, or while its queues empty."""
    measured_s = IperfSeconds.pooled(run.iperf.values()).time_s
    return pings.only(~under_load(pings.time_s, run.world.scenario, measured_s))


def round_trip_ceiling_ms(pings: Probes, planned_ms: Floats) -> float | None:
    """A top for the axis where a minority of slow probes would otherwise flatten the plan into a line."""
    answered_ms = pings.rtt_ms[~np.isnan(pings.rtt_ms)]
    if not len(answered_ms) or np.isnan(planned_ms).all():
        return None
    least_ms, most_ms = np.nanmin(planned_ms), np.nanmax(planned_ms)
    ceiling_ms = float(most_ms + max(0.3 * (most_ms - least_ms), 0.1 * most_ms))
    flattens = answered_ms.max() - least_ms > 2 * (ceiling_ms - least_ms)
    return ceiling_ms if flattens and np.mean(answered_ms > ceiling_ms) < 0.5 else None


def reached_s(run: Run) -> float:
    """How far the clock is known to have come."""
    duration_s = run.world.scenario.duration_s
    if run.emulation is None:
        return duration_s
    if steps_done := run.emulation.get("steps_done"):
        return float(min(duration_s, steps_done * run.world.scenario.step_s))
    last_s = [
        float(one.time_s[-1]) for one in (*run.pings.values(), *run.iperf.values(), run.traffic) if len(one)
    ]
    return min(duration_s, max([0.0, *last_s, *(event["time_s"] for event in run.events)]))


def _percentile(values: Floats, percent: float) -> float | None:
    known = values[~np.isnan(values)]
    return float(np.percentile(known, percent)) if len(known) else None
