"""This module scores a link by the paper's Eq. 11 to 13."""

from typing import NamedTuple

from spacenet.common.arrays import Floats
from spacenet.common.compiled import inlined
from spacenet.links.budget import isl_snr_at_1_km, shannon_mbps
from spacenet.scenario.network import Radio, Topology, Weights


def link_score(
    weights: Weights, rate_mbps: Floats, length_km: Floats, max_rate_mbps: float, max_length_km: float
) -> Floats:
    """Return Eq. 13 without its churn term. Latency is length over c, so lengths give the same ratio."""
    rate_share = rate_mbps / max_rate_mbps if max_rate_mbps > 0 else rate_mbps
    latency_share = length_km / max_length_km if max_length_km > 0 else length_km
    return weights.capacity * rate_share + weights.latency * (1 - latency_share)


def churn_bonus(settings: Topology) -> float:
    """Return Eq. 13's reward for a link that already exists. Rounding never makes it negative."""
    return max(0.0, 1 - settings.weights.capacity - settings.weights.latency) / settings.ports


class ScoreScale(NamedTuple):
    """This holds the parameters and running maxima of Eq. 13, in a form that compiled code accepts."""

    max_range_km: float
    bandwidth_mhz: float
    snr_at_1_km: float
    capacity_weight: float
    latency_weight: float
    churn_bonus: float
    max_rate_mbps: float = 0.0
    max_length_km: float = 0.0
    fixed_rate_mbps: float = 0.0
    """This is a laser's rate. If it is 0, the radio's link budget gives the rate."""


def first_scale(settings: Topology, radio: Radio) -> ScoreScale:
    """Return the scale before the first slot, when both maxima of Eq. 12 are zero."""
    link = (settings.max_range_km, radio.bandwidth_mhz, isl_snr_at_1_km(radio))
    weights = (settings.weights.capacity, settings.weights.latency, churn_bonus(settings))
    return ScoreScale(*map(float, link + weights))


@inlined
def pair_rate_mbps(scale: ScoreScale, length_km: float) -> float:
    if scale.fixed_rate_mbps > 0:
        return scale.fixed_rate_mbps
    return shannon_mbps(scale.bandwidth_mhz, scale.snr_at_1_km, length_km)


@inlined
def pair_score(scale: ScoreScale, length_km: float) -> float:
    """Return the `link_score` of one pair. The score never rises with length."""
    rate_share = pair_rate_mbps(scale, length_km) / scale.max_rate_mbps if scale.max_rate_mbps > 0 else 0.0
    latency_share = length_km / scale.max_length_km if scale.max_length_km > 0 else 0.0
    return scale.capacity_weight * rate_share + scale.latency_weight * (1 - latency_share)
