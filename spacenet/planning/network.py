"""This module describes the network at one step: its links, and what each costs a router."""

from dataclasses import dataclass

import numpy as np

from spacenet.common.arrays import Bools, Floats, Ints
from spacenet.links import budget
from spacenet.links.models import link_model
from spacenet.links.sight import measure_links
from spacenet.orbits.frames import EARTH_MEAN_RADIUS_KM, angle_between_rad
from spacenet.scenario.network import LINK_KINDS
from spacenet.scenario.schema import Scenario
from spacenet.topology.score import link_score

# A unit of cost is 10 µs of delay: fine enough to be rounded to a whole number, as routing protocols do, and
# coarse enough that any link fits in 16 bits. Under `hops`, delay only breaks ties: 200 ms outweigh one hop.
_COST_PER_MS = 100.0
_COST_PER_HOP = 2000.0
_TIE_BREAK_PER_MS = 10.0
_COST_OF_NO_SCORE = 1000.0

LEAST_RATE_MBPS = 0.001
"""A link slower than this is down. At 1 kbit/s a full-size packet takes 12 s, and one routing hello a second
fills two-thirds of the link.
"""


@dataclass(frozen=True)
class Links:
    """This table has a row for each duplex link. `ends` are (low, high) nodes, so a satellite comes first."""

    ends: Ints
    length_km: Floats
    rate_mbps: Floats
    """This has a column for each direction: from the low end, then from the high end."""
    cost: Floats

    def __len__(self) -> int:
        return len(self.ends)

    @property
    def delay_ms(self) -> Floats:
        return budget.delay_ms(self.length_km)

    @property
    def can_carry(self) -> Bools:
        """Return, for each link, whether both directions are fast enough for it to be up."""
        return (self.rate_mbps[:, 0] >= LEAST_RATE_MBPS) & (self.rate_mbps[:, 1] >= LEAST_RATE_MBPS)

    def only(self, rows: Bools | Ints) -> "Links":
        if rows.dtype == bool and rows.all():
            return self
        # Taking rows of a matrix by number is several times quicker than masking them.
        index = np.flatnonzero(rows) if rows.dtype == bool else rows
        ends = self.ends.take(index, 0)
        rate_mbps = self.rate_mbps.take(index, 0)
        return Links(ends, self.length_km[index], rate_mbps, self.cost[index])

    def joined(self, other_links: "Links") -> "Links":
        return Links(
            np.concatenate((self.ends, other_links.ends)),
            np.concatenate((self.length_km, other_links.length_km)),
            np.concatenate((self.rate_mbps, other_links.rate_mbps)),
            np.concatenate((self.cost, other_links.cost)),
        )


def isl_links(scenario: Scenario, ends: Ints, position_km: Floats) -> Links:
    length_km = _length_km(ends, position_km)
    rate_mbps = link_model(scenario, "isl").rate_mbps(length_km, 0.0)
    if scenario.emulation.cost == "score" and len(ends):
        least_mbps = rate_mbps.min(axis=1)
        weights = scenario.topology.weights
        score = link_score(weights, least_mbps, length_km, least_mbps.max(), length_km.max())
        cost = 1 + _COST_OF_NO_SCORE * (1 - score)
    else:
        cost = _cost(scenario, length_km)
    return Links(ends, length_km, capped_mbps(scenario, rate_mbps), cost)


def ground_links(
    scenario: Scenario, ends: Ints, position_km: Floats, loss_db: Floats, share: Floats
) -> Links:
    """Return the ground links between these ends, under the weather.

    DoTD scores no ground link, so under `cost: score` these keep the cost of their delay.

    The weather takes `loss_db` from each link's budget, and leaves `share` of the rate that results.
    """
    length_km = _length_km(ends, position_km)
    rate_mbps = link_model(scenario, "ground").rate_mbps(length_km, loss_db if loss_db.any() else 0.0)
    rate_mbps *= share[:, None]
    return Links(ends, length_km, capped_mbps(scenario, rate_mbps), _cost(scenario, length_km))


def fibre_links(scenario: Scenario, ends: Ints, zenith: Floats) -> Links:
    """Return the fibre links between these ends. `zenith` holds the zenith of both ends of each link.

    A link's length is the distance that light would cover in vacuum in the time that the fibre takes.
    """
    ground = scenario.ground
    arc_km = EARTH_MEAN_RADIUS_KM * angle_between_rad(zenith[:, 0], zenith[:, 1])
    length_km = np.maximum(ground.fibre_stretch * arc_km, budget.NEAREST_KM)
    rate_mbps = capped_mbps(scenario, np.full((len(ends), 2), ground.fibre_mbps))
    return Links(ends, length_km, rate_mbps, _cost(scenario, length_km))


def loss_shares(scenario: Scenario, links: Links, satellites: int) -> Floats:
    """Return the random loss of each link, with a column for each direction. Fibre has none."""
    isl, ground = (link_model(scenario, kind).loss_share(links.length_km) for kind in LINK_KINDS)
    return np.where(links.ends[:, 1:] < satellites, isl, ground * (links.ends[:, :1] < satellites))


def _length_km(ends: Ints, position_km: Floats) -> Floats:
    return np.maximum(measure_links(position_km, ends)[0], budget.NEAREST_KM)


def _cost(scenario: Scenario, length_km: Floats) -> Floats:
    if scenario.emulation.cost == "hops":
        return _COST_PER_HOP + _TIE_BREAK_PER_MS * budget.delay_ms(length_km)
    return _COST_PER_MS * budget.delay_ms(length_km)


def capped_mbps(scenario: Scenario, rate_mbps: Floats) -> Floats:
    cap_mbps = scenario.emulation.max_rate_mbps
    return rate_mbps if cap_mbps is None else np.minimum(rate_mbps, cap_mbps)
