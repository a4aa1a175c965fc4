"""The worth of a link by the paper's Eq. 11 to 13."""

from spacenet.arrays import Floats
from spacenet.scenario.network import Topology, Weights


def link_score(
    weights: Weights, rate_mbps: Floats, length_km: Floats, max_rate_mbps: float, max_length_km: float
) -> Floats:
    """Eq. 13 without its churn term. Latency is length over c, so lengths give the same ratio."""
    latency_share = length_km / max_length_km if max_length_km > 0 else length_km
    return weights.capacity * (rate_mbps / max_rate_mbps) + weights.latency * (1 - latency_share)


def churn_bonus(settings: Topology) -> float:
    """Eq. 13's reward for a link that is already there."""
    return (1 - settings.weights.capacity - settings.weights.latency) / settings.ports
