"""The network at one step: its links, and what each costs a router."""

from dataclasses import dataclass

import numpy as np

from spacenet.arrays import Bools, Floats, Ints
from spacenet.links import budget
from spacenet.links.sight import measure_links
from spacenet.scenario.schema import Scenario
from spacenet.topology.score import link_score

# Costs are in OSPF's units, where one link may cost 1 to 65,535.
_COST_PER_MS = 100.0
_COST_PER_HOP = 2000.0
_TIE_BREAK_PER_MS = 10.0
_COST_OF_NO_SCORE = 1000.0


@dataclass(frozen=True)
class Links:
    """Parallel arrays, a row per duplex link. `ends` are (low, high) nodes, so a station is always second."""

    ends: Ints
    length_km: Floats
    rate_mbps: Floats
    cost: Floats

    def __len__(self) -> int:
        return len(self.ends)

    @property
    def delay_ms(self) -> Floats:
        return budget.delay_ms(self.length_km)

    def only(self, rows: Bools | Ints) -> "Links":
        # Taking rows of a matrix by number is several times quicker than masking them.
        index = np.flatnonzero(rows) if rows.dtype == bool else rows
        return Links(self.ends.take(index, 0), self.length_km[index], self.rate_mbps[index], self.cost[index])

    def joined(self, other: "Links") -> "Links":
        return Links(
            np.concatenate((self.ends, other.ends)),
            np.concatenate((self.length_km, other.length_km)),
            np.concatenate((self.rate_mbps, other.rate_mbps)),
            np.concatenate((self.cost, other.cost)),
        )


def isl_links(scenario: Scenario, ends: Ints, position_km: Floats) -> Links:
    length_km = _length_km(ends, position_km)
    rate_mbps = budget.isl_rate_mbps(scenario.radio, length_km)
    if scenario.emulation.cost == "score" and len(ends):
        score = link_score(scenario.topology.weights, rate_mbps, length_km, rate_mbps.max(), length_km.max())
        cost = 1 + _COST_OF_NO_SCORE * (1 - score)
    else:
        cost = _cost(scenario, length_km)
    return Links(ends, length_km, _capped_mbps(scenario, rate_mbps), cost)


def ground_links(scenario: Scenario, ends: Ints, position_km: Floats, loss_db: dict[int, float]) -> Links:
    """DoTD scores no ground link, so under `cost: score` these keep the cost of their delay."""
    length_km = _length_km(ends, position_km)
    weather_db = np.array([loss_db.get(station, 0.0) for station in ends[:, 1].tolist()]) if loss_db else 0.0
    rate_mbps = budget.ground_rate_mbps(scenario.radio, length_km, weather_db)
    return Links(ends, length_km, _capped_mbps(scenario, rate_mbps), _cost(scenario, length_km))


def _length_km(ends: Ints, position_km: Floats) -> Floats:
    return np.maximum(measure_links(position_km, ends)[0], budget.NEAREST_KM)


def _cost(scenario: Scenario, length_km: Floats) -> Floats:
    if scenario.emulation.cost == "hops":
        return _COST_PER_HOP + _TIE_BREAK_PER_MS * budget.delay_ms(length_km)
    return _COST_PER_MS * budget.delay_ms(length_km)


def _capped_mbps(scenario: Scenario, rate_mbps: Floats) -> Floats:
    cap_mbps = scenario.emulation.max_rate_mbps
    return rate_mbps if cap_mbps is None else np.minimum(rate_mbps, cap_mbps)
