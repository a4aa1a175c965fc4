"""Trades links for others that shorten paths by more than the change is worth."""

import math

import numpy as np

from spacenet.arrays import Floats, Ints
from spacenet.topology.outlook import FORESIGHT_S, Pairs
from spacenet.topology.spanner.draft import Draft
from spacenet.topology.spanner.exchange import exchange, promising_swaps
from spacenet.topology.spanner.traffic import Traffic

# Prices are in units of what the average link saves.
_CHANGE_PRICE = 0.03
_LONG_LIFE_REWARD = 0.1
_LENGTH_PRICE_PER_KM = 0.02 / 1000
_TURNOVER_PRICE = 0.21
"""Added to that price for each time an hour that losses like this re-plan's would replace every link."""

# Savings are measured with a share of the links lifted at once. The more, the quicker and the less exact.
_SURVEY_SHARE, _TRIAL_SHARE = 0.04, 0.01
_TRIALS = 20
_MOST_SATELLITES, _MOST_CANDIDATES = 1600, 12_000
# A new link saves more once the link that it replaces has gone. Noise varies the swaps from round to round.
_HOPE, _NOISE = 1.5, 0.1


class Search:
    def __init__(self, draft: Draft) -> None:
        self._draft = draft
        self._in_force = draft.window.links_in_force
        self._hours = draft.window.settings.interval_s / 3600
        self._mean_saving = 0.0

    def improve(self) -> None:
        """Survey what links and candidates save, then try out the swaps that promise most."""
        draft = self._draft
        if len(draft.links) < 2:
            return
        traffic = Traffic(draft.outlook, draft.random)
        links = draft.links.only(draft.random.permutation(len(draft.links)))
        if draft.window.satellites > _MOST_SATELLITES:
            links = links.only(np.arange(len(links))[: _MOST_SATELLITES // 2])
        saved = self._survey(traffic, links)
        self._mean_saving = float(saved.mean())
        pairs = draft.candidates(np.unique(links.ends), _MOST_CANDIDATES)
        hoped = traffic.saved_by(draft.links.joined(draft.fixed), pairs) * _HOPE
        hoped *= draft.random.lognormal(sigma=_NOISE, size=len(pairs))
        swaps = promising_swaps(links.ends, self._value(links, saved), pairs.ends, self._value(pairs, hoped))
        batch = math.ceil(_TRIAL_SHARE * len(draft.links) / 2)
        for first in range(0, min(len(swaps), _TRIALS * batch), batch):
            self._try(traffic, links.ends[swaps[first : first + batch].ravel()])

    def _survey(self, traffic: Traffic, links: Pairs) -> Floats:
        everything = self._draft.links.joined(self._draft.fixed)
        groups = min(len(links), math.ceil(len(links) / (_SURVEY_SHARE * len(everything))))
        lifted = map(links.only, np.array_split(np.arange(len(links)), groups))
        return np.concatenate(
            [traffic.saved_by(everything.only(~everything.among(one.ends)), one) for one in lifted]
        )

    def _try(self, traffic: Traffic, ends: Ints) -> None:
        """Lift these links, and give all free ports to the best of them and of their rivals."""
        draft = self._draft
        is_lifted = draft.links.among(ends)
        kept, lifted = draft.links.only(~is_lifted), draft.links.only(is_lifted)
        free_ports = draft.free_ports(kept)
        is_open = draft.random.permutation(np.flatnonzero(free_ports > 0))[:_MOST_SATELLITES]
        pairs = lifted.joined(draft.candidates(is_open, _MOST_CANDIDATES))
        if not len(pairs):
            return
        value = self._value(pairs, traffic.saved_by(kept.joined(draft.fixed), pairs))
        taken = exchange(pairs.ends, value, np.arange(len(pairs)) < len(lifted), free_ports)
        draft.links = kept.joined(pairs.only(taken))

    def _value(self, pairs: Pairs, saved: Floats) -> Floats:
        """Long links are priced because their savings overlap, so that measuring them alone flatters them."""
        lost = len(self._in_force) - self._draft.links.among(self._in_force).sum()
        turnover = lost / max(1, len(self._in_force)) / self._hours
        reward = (_CHANGE_PRICE + _TURNOVER_PRICE * turnover) * pairs.among(
            self._in_force
        ) + _LONG_LIFE_REWARD * pairs.spare_s / FORESIGHT_S
        value: Floats = saved + self._mean_saving * (reward - _LENGTH_PRICE_PER_KM * pairs.length_km)
        return value
