"""Works out how closely the measurements followed the plan.

The figures come from the tables and not from the summary, so that a killed run has them too.
"""

import numpy as np
from scipy.special import bdtr, bdtrc

from spacenet.common.arrays import Floats
from spacenet.emulation.measure.transfers import under_load
from spacenet.results.measured import IperfSeconds, Probes
from spacenet.results.reading import Run

_LONGEST_PAUSE_S = 1.5  # iperf.csv has a row a second, so a longer gap ends a transfer.
_FALSE_ALARM_CHANCE = 0.001  # One sound run in a thousand is marked for its losses.


def is_loss_as_predicted(pings: Probes) -> bool:
    """Return whether chance explains how many, or how few, of the probes that had a path were lost."""
    routed = pings.only(~np.isnan(pings.predicted_rtt_ms))
    lost, at_risk = np.isnan(routed.rtt_ms), routed.predicted_loss > 0
    if lost[~at_risk].any() or not at_risk.any():
        return not lost.any()
    # Unequal probabilities only narrow the spread (Hoeffding, 1956), so their mean raises no false alarm.
    count, trials = lost.sum(), at_risk.sum()
    chance = routed.predicted_loss[at_risk].mean()
    return bool(min(bdtr(count, trials, chance), bdtrc(count - 1, trials, chance)) >= _FALSE_ALARM_CHANCE / 2)


def mean_throughput_mbps(iperf: IperfSeconds) -> tuple[float, float] | None:
    """Return the mean measured rate and the mean predicted rate, over the seconds that have both."""
    both = iperf.only(~np.isnan(iperf.mbps + iperf.predicted_mbps))
    return (float(both.mbps.mean()), float(both.predicted_mbps.mean())) if len(both) else None


def transfer_spans_s(run: Run) -> Floats:
    """Return a (start, end) row for each interval in which a transfer on any flow could delay probes."""
    starts_s = np.sort(IperfSeconds.pooled(run.iperf.values()).time_s)
    is_first = np.diff(starts_s, prepend=-np.inf) > _LONGEST_PAUSE_S
    return np.column_stack((starts_s[is_first], starts_s[np.roll(is_first, -1)] + 1))


def outside_transfers(pings: Probes, run: Run) -> Probes:
    """Return the probes that the summary calls `idle`: those sent outside every transfer and its queues."""
    measured_s = IperfSeconds.pooled(run.iperf.values()).time_s
    return pings.only(~under_load(pings.time_s, run.world.scenario, measured_s))


def round_trip_ceiling_ms(pings: Probes, planned_ms: Floats) -> float | None:
    """Return a top for the axis if a minority of slow probes would flatten the plan into a line, or None."""
    answered_ms = pings.rtt_ms[~np.isnan(pings.rtt_ms)]
    if not len(answered_ms) or np.isnan(planned_ms).all():
        return None
    least_ms, most_ms = np.nanmin(planned_ms), np.nanmax(planned_ms)
    ceiling_ms = float(most_ms + max(0.3 * (most_ms - least_ms), 0.1 * most_ms))
    flattens = answered_ms.max() - least_ms > 2 * (ceiling_ms - least_ms)
    return ceiling_ms if flattens and np.mean(answered_ms > ceiling_ms) < 0.5 else None


def reached_s(run: Run) -> float:
    """Return the latest time that the run's clock is known to have reached."""
    duration_s = run.world.scenario.duration_s
    if run.emulation is None:
        return duration_s
    if steps_done := run.emulation.get("steps_done"):
        return float(min(duration_s, steps_done * run.world.scenario.step_s))
    tables = (*run.pings.values(), *run.iperf.values(), run.traffic)
    last_s = [float(table.time_s[-1]) for table in tables if len(table)]
    return min(duration_s, max([0.0, *last_s, *(event["time_s"] for event in run.events)]))
