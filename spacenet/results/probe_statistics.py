"""Works out how closely probes followed their predictions, for both summary.json and the report."""

from dataclasses import dataclass

import numpy as np

from spacenet.common.arrays import Floats
from spacenet.results.measured import Probes


@dataclass(frozen=True)
class ProbeStatistics:
    """How many probes were lost, and how far the others' round trips were from the plan's.

    Nothing is rounded. A median or percentile is None if no probe has such a value.
    """

    sent: int
    lost: int
    lost_with_path: int
    """This counts the lost probes for which the plan predicted a round trip."""
    predicted_lost: float
    """This is NaN if the run folder has no column `predicted_loss`."""
    predicted_lost_with_path: float
    median_rtt_ms: float | None
    median_predicted_rtt_ms: float | None
    """This is over the answered probes, to match `median_rtt_ms`, or over all if none was answered."""
    median_error_ms: float | None
    """A probe's error is the absolute difference between its round trip and its prediction."""
    p95_error_ms: float | None


def probe_statistics(probes: Probes) -> ProbeStatistics:
    is_lost = np.isnan(probes.rtt_ms)
    has_path = ~np.isnan(probes.predicted_rtt_ms)
    error_ms = np.abs(probes.rtt_ms - probes.predicted_rtt_ms)
    predicted_ms = probes.predicted_rtt_ms if is_lost.all() else probes.predicted_rtt_ms[~is_lost]
    return ProbeStatistics(
        sent=len(probes),
        lost=int(is_lost.sum()),
        lost_with_path=int((is_lost & has_path).sum()),
        predicted_lost=float(probes.predicted_loss.sum()),
        predicted_lost_with_path=float(np.nansum(probes.predicted_loss[has_path])),
        median_rtt_ms=_percentile(probes.rtt_ms, 50),
        median_predicted_rtt_ms=_percentile(predicted_ms, 50),
        median_error_ms=_percentile(error_ms, 50),
        p95_error_ms=_percentile(error_ms, 95),
    )


def _percentile(values: Floats, percent: float) -> float | None:
    known = values[~np.isnan(values)]
    return float(np.percentile(known, percent)) if len(known) else None
