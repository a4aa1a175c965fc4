"""How closely measurement followed the plan. Taken from the rows, so a killed run has these figures too."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from spacenet.arrays import Floats
from spacenet.results.reading import Run
from spacenet.results.series import NO_SAMPLES, Samples


@dataclass(frozen=True)
class PingAgreement:
    sent: int
    lost: int
    lost_with_path: int
    median_rtt_ms: float | None
    median_error_ms: float | None
    p95_error_ms: float | None


def ping_agreement(pings: Samples) -> PingAgreement:
    lost = np.isnan(pings.measured)
    error_ms = np.abs(pings.measured - pings.predicted)
    return PingAgreement(
        sent=len(pings),
        lost=int(lost.sum()),
        lost_with_path=int((lost & ~np.isnan(pings.predicted)).sum()),
        median_rtt_ms=_percentile(pings.measured, 50),
        median_error_ms=_percentile(error_ms, 50),
        p95_error_ms=_percentile(error_ms, 95),
    )


def mean_throughput_mbps(iperf: Samples) -> tuple[float, float] | None:
    """Measured and planned, over the seconds that have both."""
    both = iperf.only(~np.isnan(iperf.measured + iperf.predicted))
    return (float(both.measured.mean()), float(both.predicted.mean())) if len(both) else None


def pooled(series: Iterable[Samples]) -> Samples:
    """All the flows' rows together, in no order."""
    parts = [(one.time_s, one.measured, one.predicted) for one in (NO_SAMPLES, *series)]
    return Samples(*np.concatenate(parts, axis=1))


def reached_s(run: Run) -> float:
    """How far the clock is known to have come."""
    duration_s = run.world.scenario.duration_s
    if run.emulation is None:
        return duration_s
    if steps_done := run.emulation.get("steps_done"):
        return float(min(duration_s, steps_done * run.world.scenario.step_s))
    last_s = [float(one.time_s[-1]) for one in (*run.pings.values(), *run.iperf.values())]
    return min(duration_s, max([0.0, *last_s, *(event["time_s"] for event in run.events)]))


def _percentile(values: Floats, percent: float) -> float | None:
    known = values[~np.isnan(values)]
    return float(np.percentile(known, percent)) if len(known) else None
