"""The spanner is SpaceNet's own algorithm. It keeps every path nearly straight, with few changes of links.

Constants marked "tuned" in this package come from no theory. They were chosen by trial on the paper's 907
satellites, OneWeb and samples of Starlink; scripts/benchmarks/algorithms.py measures the result.
"""

import math

import numpy as np

from spacenet.common.arrays import Ints, link_keys, links_from_keys
from spacenet.topology.components import component_labels, join_components
from spacenet.topology.forecast import LinkForecast, Pairs
from spacenet.topology.spanner.candidate import CandidateTopology, greedy_fill
from spacenet.topology.spanner.favoured import favoured_links
from spacenet.topology.spanner.priced import PricedSpanner
from spacenet.topology.spanner.search import LocalSearch
from spacenet.topology.window import ReservedLinks, Window

# Tuned. The number of search rounds is proportional to the interval, so an hour takes the same work however
# often it is re-planned.
_ROUND_EVERY_S = 100.0
_MOST_ROUNDS = 10
_CUT_OFF = (
    "At times the network is in several parts, since no link between them lasts from one re-plan to the next "
    "or has a port. Try a shorter topology.interval."
)


class Spanner:
    """This is the spanner of one run. If terminals are slow to point or turn, it prices each change."""

    def __init__(self) -> None:
        self._priced = PricedSpanner()

    def __call__(self, window: Window) -> Ints | ReservedLinks:
        settings = window.settings
        is_slow = settings.acquisition_s > 0 or settings.max_slew_deg_per_s is not None
        return self._priced(window) if is_slow and not settings.favour_flows else spanner(window)


def spanner(window: Window) -> Ints | ReservedLinks:
    """Return one re-plan's links: keep those that last, fill free ports, trade up, and join components."""
    forecast = LinkForecast(window)
    settings = window.settings
    favoured = favoured_links(window, forecast) if settings.favour_flows else window.links_in_force[:0]
    ports = settings.ports - np.bincount(favoured.ravel(), minlength=window.satellites)
    kept = forecast.lasting(window.links_in_force)
    topology = CandidateTopology(
        window, forecast, _within_ports(kept.only(~kept.among(favoured)), ports), favoured, ports
    )
    rounds = min(_MOST_ROUNDS, math.ceil(settings.interval_s / _ROUND_EVERY_S)) if len(kept) else _MOST_ROUNDS
    greedy_fill(topology)
    search = LocalSearch(topology)
    for done in range(rounds):
        window.progress("rounds", done * 100 // rounds, 100)
        search.improve()
    window.progress("rounds", 99, 100)
    links = join_components(forecast, topology.links.ends, ports, np.arange(window.satellites))
    if not len(favoured):
        if component_labels(links, window.satellites).any():
            window.note(_CUT_OFF)
        return links
    # A favoured link need only be feasible while its flow wants it, which may not be yet.
    return ReservedLinks.always(links_from_keys(np.union1d(link_keys(links), link_keys(favoured))))


def _within_ports(links: Pairs, ports: Ints) -> Pairs:
    """Return the links that fit in the ports that favoured links leave. The soonest to break are dropped."""
    keep = np.ones(len(links), bool)
    for satellite in np.flatnonzero(np.bincount(links.ends.ravel(), minlength=len(ports)) > ports):
        rows = np.flatnonzero(keep & (links.ends == satellite).any(axis=1))
        keep[rows[np.argsort(-links.spare_s[rows], kind="stable")[ports[satellite] :]]] = False
    return links.only(keep)
