"""This local search trades links for others that shorten paths by more than the change costs."""

import math

import numpy as np
from numpy.typing import NDArray

from spacenet.common.arrays import Bools, Floats, Ints
from spacenet.common.compiled import compiled
from spacenet.topology.forecast import FORECAST_S, Pairs
from spacenet.topology.spanner.candidate import CandidateTopology
from spacenet.topology.spanner.traffic import GravityTraffic

# These prices and rewards are all tuned. Their unit is what the average link saves.
_CHANGE_PRICE = 0.03  # This is the price of giving up a link in force.
# This is added to that price, times the share of links that an hour of such re-plans would lose.
_TURNOVER_PRICE = 0.21
_LONG_LIFETIME_REWARD = 0.1  # This is the reward for a link that lasts the whole forecast.
_LENGTH_PRICE_PER_KM = 0.02 / 1000

# Tuned. Savings are measured with a share of the links removed at once: the more, the quicker and less exact.
_SURVEY_SHARE, _TRIAL_SHARE = 0.04, 0.01
# Tuned. A new link saves more once the one that it replaces has gone. Noise varies the swaps between rounds.
_REPLACEMENT_GAIN, _NOISE = 1.5, 0.1
# These limit the work of a round, for speed.
_TRIALS = 20
_PASSES = 2
_MOST_SATELLITES = 1600
_MOST_CANDIDATES = 12_000

_Table = NDArray[np.int32]


class LocalSearch:
    """This improves a candidate topology in rounds, each of which swaps a few of its links."""

    def __init__(self, topology: CandidateTopology) -> None:
        self._topology = topology
        self._in_force = topology.window.links_in_force
        self._hours = topology.window.settings.interval_s / 3600
        self._mean_saving = 0.0

    def improve(self) -> None:
        """Survey what links and candidates save, then try out the swaps that promise most."""
        topology = self._topology
        if len(topology.links) < 2:
            return
        traffic = GravityTraffic(topology.forecast, topology.random)
        links = topology.links.only(topology.random.permutation(len(topology.links)))
        if topology.window.satellites > _MOST_SATELLITES:
            links = links.only(np.arange(len(links))[: _MOST_SATELLITES // 2])
        saved = self._survey(traffic, links)
        self._mean_saving = float(saved.mean())
        pairs = topology.candidates(np.unique(links.ends), _MOST_CANDIDATES)
        expected = traffic.saved_by(topology.links.joined(topology.fixed), pairs) * _REPLACEMENT_GAIN
        expected *= topology.random.lognormal(sigma=_NOISE, size=len(pairs))
        swaps = promising_swaps(
            links.ends, self._value(links, saved), pairs.ends, self._value(pairs, expected)
        )
        batch = math.ceil(_TRIAL_SHARE * len(topology.links) / 2)
        for first in range(0, min(len(swaps), _TRIALS * batch), batch):
            self._try_swaps(traffic, links.ends[swaps[first : first + batch].ravel()])

    def _survey(self, traffic: GravityTraffic, links: Pairs) -> Floats:
        """Return what each of these links saves, measured by removing the links a group at a time."""
        all_links = self._topology.links.joined(self._topology.fixed)
        groups = min(len(links), math.ceil(len(links) / (_SURVEY_SHARE * len(all_links))))
        removed = map(links.only, np.array_split(np.arange(len(links)), groups))
        return np.concatenate(
            [traffic.saved_by(all_links.only(~all_links.among(group.ends)), group) for group in removed]
        )

    def _try_swaps(self, traffic: GravityTraffic, ends: Ints) -> None:
        """Remove these links, and give all free ports to the best of them and of the other candidates."""
        topology = self._topology
        is_removed = topology.links.among(ends)
        kept, removed = topology.links.only(~is_removed), topology.links.only(is_removed)
        free_ports = topology.free_ports(kept)
        is_open = topology.random.permutation(np.flatnonzero(free_ports > 0))[:_MOST_SATELLITES]
        pairs = removed.joined(topology.candidates(is_open, _MOST_CANDIDATES))
        if not len(pairs):
            return
        value = self._value(pairs, traffic.saved_by(kept.joined(topology.fixed), pairs))
        taken = exchange(pairs.ends, value, np.arange(len(pairs)) < len(removed), free_ports)
        topology.links = kept.joined(pairs.only(taken))

    def _value(self, pairs: Pairs, saved: Floats) -> Floats:
        """Return each pair's savings plus its rewards.

        Length has a price because the savings of long links overlap, and so are overcounted.
        """
        lost = len(self._in_force) - self._topology.links.among(self._in_force).sum()
        turnover = lost / max(1, len(self._in_force)) / self._hours
        keep_reward = (_CHANGE_PRICE + _TURNOVER_PRICE * turnover) * pairs.among(self._in_force)
        reward = keep_reward + _LONG_LIFETIME_REWARD * pairs.spare_s / FORECAST_S
        value: Floats = saved + self._mean_saving * (reward - _LENGTH_PRICE_PER_KM * pairs.length_km)
        return value


def exchange(ends: Ints, value: Floats, taken: Bools, free_ports: Ints) -> Bools:
    """Return a better choice of rows than those `taken`, whose ports `free_ports` still counts as free.

    A move takes a link, gives up one at each end that is full, and if it can, joins the two satellites that
    this leaves short. It is made only if the total value rises.
    """
    satellites, local = np.unique(ends, return_inverse=True)
    local = local.reshape(-1, 2)
    row_of = _row_table(local, len(satellites))
    ports = np.full((len(satellites), int(free_ports.max(initial=1))), -1, np.int64)
    taken = taken.copy()
    order = np.tile(np.argsort(-value, kind="stable"), _PASSES)
    _improve(local, value, order, row_of, free_ports[satellites], ports, taken)
    return taken


def _row_table(pairs: Ints, satellites: int) -> _Table:
    """Return a table of each pair's row, indexed by its ends either way round, with -1 for no pair."""
    row_of = np.full((satellites, satellites), -1, np.int32)
    row_of[pairs[:, 0], pairs[:, 1]] = row_of[pairs[:, 1], pairs[:, 0]] = np.arange(len(pairs))
    return row_of


@compiled
def _improve(
    ends: Ints, value: Floats, order: Ints, row_of: _Table, count: Ints, ports: Ints, taken: Bools
) -> None:
    """Make the best move for each row in `order`, if it gains anything.

    `ports[satellite, :count[satellite]]` holds the rows that a satellite has taken, and -1 for a free port.
    """
    for row in range(len(ends)):
        if taken[row]:
            _set_port(ends, ports, taken, row, -1, row)
    for row in order:
        if taken[row]:
            continue
        a, b = ends[row, 0], ends[row, 1]
        best_gain = 1e-9
        move = (-1, -1, -1)
        for at_a in ports[a, : count[a]]:
            for at_b in ports[b, : count[b]]:
                gain = value[row] - (value[at_a] if at_a >= 0 else 0.0) - (value[at_b] if at_b >= 0 else 0.0)
                closing = -1
                if at_a >= 0 and at_b >= 0:
                    joining_row = row_of[ends[at_a, 0] + ends[at_a, 1] - a, ends[at_b, 0] + ends[at_b, 1] - b]
                    if joining_row >= 0 and not taken[joining_row] and value[joining_row] > 0:
                        gain = gain + value[joining_row]
                        closing = joining_row
                if gain > best_gain:
                    best_gain = gain
                    move = (at_a, at_b, closing)
        if best_gain > 1e-9:
            for old in (move[0], move[1]):
                _set_port(ends, ports, taken, old, old, -1)
            for new in (row, move[2]):
                _set_port(ends, ports, taken, new, -1, new)


@compiled
def _set_port(ends: Ints, ports: Ints, taken: Bools, row: int, old: int, new: int) -> None:
    """At each end of `row`, put `new` in the first port that holds `old`."""
    if row < 0:
        return
    taken[row] = new >= 0
    for side in range(2):
        satellite = ends[row, side]
        port = 0
        while ports[satellite, port] != old:
            port += 1
        ports[satellite, port] = new


def promising_swaps(links: Ints, worth: Floats, pairs: Ints, value: Floats) -> Ints:
    """Return rows of two `links` whose four ports two of the `pairs` might use better, likeliest first.

    No link is in two rows.
    """
    satellites, local = np.unique(np.concatenate((links, pairs)), return_inverse=True)
    links, pairs = np.split(local.reshape(-1, 2), [len(links)])
    row_of = _row_table(pairs, len(satellites))
    partner, gain = np.full(len(links), -1), np.full(len(links), -np.inf)
    _best_partners(links, worth, row_of, value, partner, gain)
    is_used = np.zeros(len(links), bool)
    swaps = []
    for row in np.argsort(-gain, kind="stable").tolist():
        if partner[row] >= 0 and not (is_used[row] or is_used[partner[row]]):
            is_used[row] = is_used[partner[row]] = True
            swaps.append((row, partner[row]))
    return np.array(swaps, np.int64).reshape(-1, 2)


@compiled
def _best_partners(
    links: Ints, worth: Floats, row_of: _Table, value: Floats, partner: Ints, gain: Floats
) -> None:
    """Find, for each link, the second link with which a swap gains most, and fill in that gain."""
    for link in range(len(links)):
        for second_link in range(len(links)):
            for side in range(2):
                first = row_of[links[link, 0], links[second_link, side]]
                second = row_of[links[link, 1], links[second_link, 1 - side]]
                if first >= 0 and second >= 0:
                    total = value[first] + value[second] - worth[link] - worth[second_link]
                    if total > gain[link]:
                        partner[link], gain[link] = second_link, total
