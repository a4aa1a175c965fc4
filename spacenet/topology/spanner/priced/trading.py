"""This local search trades links for others that save the flows more than the change costs.

A move is a row of four: two pairs to link, and two links to give up for them. Any may be FREE.
"""

import math

import numpy as np

from spacenet.common.arrays import Bools, Floats, Ints
from spacenet.common.compiled import compiled, inlined
from spacenet.topology.spanner.priced.choice import FREE, Choice, replace_link
from spacenet.topology.spanner.priced.snapshots import (
    HORIZON_S,
    Snapshots,
    add_savings,
    find_distances,
    shorten_by_link,
    take_snapshots,
)
from spacenet.topology.window import Window

# These prices and rewards are all tuned, and are in the unit of savings. The median link saves about 0.3.
# This is paid for each link that a choice will lose, now or when the link goes out of sight.
_LOSS_PRICE = 0.07
# These count for each hour that a link is up. Length has a price because a short link has more capacity, and
# because the savings of long links overlap and so are overcounted.
_LINK_REWARD, _LENGTH_PRICE_PER_KM = 0.055, 0.02 / 1000
_LEAST_GAIN = 0.003
# Tuned. Savings are measured with a share of the links removed at once: the more, the quicker and less exact.
_SURVEY_SHARE, _TRIAL_SHARE = 0.1, 0.03
# Tuned. A new link saves more once the one that it replaces has gone. Noise varies the moves between passes.
_REPLACEMENT_GAIN, _NOISE = 1.3, 0.25
# Tuned. A link for two free ports waits for a later pass if others have just taken this much of its saving.
_OVERLAP = 0.5
# These limit the work of a round, for speed. Pairs that last are the likeliest to become candidates.
_PASSES = 6
_TRIALS = 3
_MOST_CANDIDATES = 25_000
_SHORT_LIFETIME_WEIGHT = 0.3


class TradingRound:
    """This is one round of trades, all judged on one set of snapshots."""

    def __init__(self, window: Window, choice: Choice, random: np.random.Generator) -> None:
        self._choice = choice
        self._random = random
        self._snapshots = take_snapshots(window, random)
        is_pointing = ~choice.in_force & (window.time_s > 0)
        span_s = np.column_stack((is_pointing * window.settings.acquisition_s, choice.lifetime_s))
        self._up = np.searchsorted(self._snapshots.after_s, span_s)
        # A link in force that will soon break is lost either way, and a new one that lasts is never lost.
        lasting = np.minimum(choice.lifetime_s / HORIZON_S, 1) ** 2
        hours = np.append(0, np.cumsum(self._snapshots.hours))[self._up[:, 1]]
        self._reward = _LOSS_PRICE * (lasting - ~choice.in_force)
        self._reward += hours * (_LINK_REWARD - _LENGTH_PRICE_PER_KM * choice.length_km)
        self.value = self._survey(lasting) + self._reward
        """This is the last measured value of each link, and of a sample of the other pairs. The remaining
        pairs have minus infinity.
        """

    def trade(self) -> None:
        """Try out the moves that look best, a batch at a time."""
        choice = self._choice
        batch = math.ceil(_TRIAL_SHARE * self._choice.ports.size / 2)
        for _ in range(_PASSES):
            guess = self.value * self._random.lognormal(sigma=_NOISE, size=len(self.value))
            moves, gain = promising_moves(choice, np.where(choice.is_fixed, np.inf, guess))
            given_up = (moves[:, 2:] != FREE).sum(axis=1)
            needed = _LEAST_GAIN + _OVERLAP * gain * (given_up == 0)
            # A move that gives up nothing takes a little room in a batch too.
            trial_of = np.cumsum(given_up + 0.25) // batch
            for trial in np.unique(trial_of)[:_TRIALS]:
                self._try_moves(moves[trial_of == trial], needed[trial_of == trial])

    def _try_moves(self, moves: Ints, needed: Floats) -> None:
        choice = self._choice
        for row in moves[:, 2:].ravel().tolist():
            choice.release(row)
        find_distances(self._snapshots, choice.ends, self._up, choice.ports)
        _link_the_better(
            self._snapshots, choice.ends, self._up, self._reward, choice.ports, moves, needed, self.value
        )

    def _survey(self, lasting: Floats) -> Floats:
        """Return what each tradable link and each of a sample of other pairs saves."""
        choice = self._choice
        taken = self._choice.taken
        saved = np.full(len(choice.ends), -np.inf)
        draw = self._random.random(len(saved)) / (_SHORT_LIFETIME_WEIGHT + lasting)
        rows = np.setdiff1d(np.argsort(draw)[:_MOST_CANDIDATES], taken)
        saved[rows] = self._saved(choice.ports, rows) * _REPLACEMENT_GAIN
        tradable = self._random.permutation(taken[~choice.is_fixed[taken]])
        size = max(1, math.ceil(_SURVEY_SHARE * len(taken)))
        for group in np.split(tradable, range(size, len(tradable), size)):
            saved[group] = self._saved(np.where(np.isin(choice.ports, group), FREE, choice.ports), group)
        return saved

    def _saved(self, ports: Ints, rows: Ints) -> Floats:
        saved = np.zeros(len(rows))
        find_distances(self._snapshots, self._choice.ends, self._up, ports)
        add_savings(self._snapshots, self._choice.ends, self._up, rows, saved)
        return saved


def promising_moves(choice: Choice, value: Floats) -> tuple[Ints, Floats]:
    """Return moves that share no satellite, and the gain of each, greatest first."""
    taken = choice.taken
    pairs = np.setdiff1d(np.flatnonzero(np.isfinite(value)), taken, assume_unique=True)
    moves = np.full((len(pairs) + len(taken), 4), FREE)
    gain = np.append(np.zeros(len(pairs)), -value[taken])
    moves[len(pairs) :, 2] = taken
    first = np.searchsorted(choice.ends[pairs, 0], np.arange(len(choice.ports) + 1))
    _best_moves(choice.ends, choice.ports, value, pairs, first, choice.ends[pairs, 1], moves, gain)
    order = np.flatnonzero(gain > 0)
    order = order[np.argsort(-gain[order], kind="stable")]
    order = order[: _keep_apart(choice.ends, moves, order, np.zeros(len(choice.ports), bool))]
    return moves[order], gain[order]


@compiled
def _best_moves(
    ends: Ints, ports: Ints, value: Floats, pairs: Ints, first: Ints, highs: Ints, moves: Ints, gain: Floats
) -> None:
    """Fill in the best move for each of the `pairs`, and its gain.

    A pair takes a port at both ends, and the two satellites that so lose a link may link to each other.

    The pairs whose low end is s are those from `first[s]`, and `highs` holds their other ends.
    """
    for index, row in enumerate(pairs):
        a, b = ends[row, 0], ends[row, 1]
        for at_a in ports[a]:
            for at_b in ports[b]:
                total = value[row] - _value_of(value, at_a) - _value_of(value, at_b)
                closing = FREE
                # Only the better of two new links needs to look for the other.
                if at_a != FREE and at_b != FREE and total + value[row] > gain[index]:
                    c, d = ends[at_a, 0] + ends[at_a, 1] - a, ends[at_b, 0] + ends[at_b, 1] - b
                    low, high = min(c, d), max(c, d)
                    place = first[low] + np.searchsorted(highs[first[low] : first[low + 1]], high)
                    if place < first[low + 1] and highs[place] == high and value[pairs[place]] > 0:
                        total = total + value[pairs[place]]
                        closing = pairs[place]
                if total > gain[index]:
                    gain[index] = total
                    move = moves[index]
                    move[0], move[1], move[2], move[3] = row, closing, at_a, at_b


@inlined
def _value_of(value: Floats, row: int) -> float:
    return 0.0 if row == FREE else float(value[row])


@compiled
def _keep_apart(ends: Ints, moves: Ints, order: Ints, is_used: Bools) -> int:
    """Move to the front of `order` the moves that share no satellite with an earlier one, and count them."""
    count = 0
    for index in order:
        is_clear = True
        for row in moves[index]:
            is_clear &= row == FREE or not (is_used[ends[row, 0]] or is_used[ends[row, 1]])
        if is_clear:
            for row in moves[index]:
                if row != FREE:
                    is_used[ends[row, 0]] = is_used[ends[row, 1]] = True
            order[count] = index
            count += 1
    return count


@compiled
def _link_the_better(
    snapshots: Snapshots,
    ends: Ints,
    up: Ints,
    reward: Floats,
    ports: Ints,
    moves: Ints,
    needed: Floats,
    value: Floats,
) -> None:
    """Measure each move afresh, and put in either its new links or its old ones, whichever are better.

    The caller must have released the old links of all the moves.
    """
    for index in range(len(moves)):
        move = moves[index]
        gain = 0.0
        for place, row in enumerate(move):
            if row != FREE:
                value[row] = reward[row]
                add_savings(snapshots, ends, up, move[place : place + 1], value[row : row + 1])
                gain += value[row] if place < 2 else -value[row]
        for row in move[:2] if gain > needed[index] else move[2:]:
            if row != FREE:
                replace_link(ends, ports, row, FREE, row)
                shorten_by_link(snapshots, ends, up, row)
