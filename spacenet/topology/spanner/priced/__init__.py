"""This form of the spanner is for terminals that are slow to point. Every link that it will lose has a price.

Constants marked "tuned" here were chosen by trial, with the 100 cities and 30 s to point, on the four
constellations that docs/guides/algorithms.md names. scripts/benchmarks/algorithms.py measures others too.
"""

from dataclasses import replace

import numpy as np

from spacenet.topology.forecast import HOLD_SAMPLE_S, LinkForecast
from spacenet.topology.spanner.candidate import detour_links
from spacenet.topology.spanner.priced.choice import Choice
from spacenet.topology.spanner.priced.connected import fix_a_forest, join_parts
from spacenet.topology.spanner.priced.trading import TradingRound
from spacenet.topology.window import ReservedLinks, Window

_PLAN_EVERY_S = 600.0  # This is somewhat less than the lifetime of a link between crossing orbits.
_FIRST_ROUNDS, _ROUNDS = 16, 3  # Tuned. Twice as many gain about 1% of delay.
_FIRST_CANDIDATES_PER_PORT = 3  # This is enough to fill nearly every port.
_JUST_BEFORE_S = 1e-6
_CUT_OFF = (
    "At times the network is in several parts, since no link between them lasts long enough or has a port."
)


class PricedSpanner:
    """This plans on a schedule of its own, and hands each re-plan the part that falls in its interval."""

    def __init__(self) -> None:
        self._plans: list[ReservedLinks] = []
        self._plans_made = 0

    def __call__(self, window: Window) -> ReservedLinks:
        acquisition_s = window.settings.acquisition_s
        hold_s = max(_PLAN_EVERY_S, 2 * acquisition_s)
        end_s = window.time_s + window.settings.interval_s
        # The links that join the network must last until the next plan's have pointed, and a sample more.
        settings = window.settings.model_copy(update={"interval_s": hold_s + acquisition_s + HOLD_SAMPLE_S})
        self._plans = self._plans[-1:]
        plan_until_s = min(end_s, window.run_ends_s) - _JUST_BEFORE_S
        while (time_s := self._plans_made * hold_s) < plan_until_s or not self._plans_made:
            in_force = self._plans[-1].at(time_s - _JUST_BEFORE_S) if self._plans else window.links_in_force
            plan_window = replace(window, time_s=time_s, settings=settings, links_in_force=in_force)
            self._plans.append(_plan(plan_window).clipped(time_s, time_s + hold_s))
            self._plans_made += 1
        return ReservedLinks.joined(self._plans).between(window.time_s, end_s)


def _plan(window: Window) -> ReservedLinks:
    """Return the links of one plan. Each is reserved until it goes out of sight."""
    forecast = LinkForecast(window)
    random = np.random.default_rng(round(window.time_s))
    choice = Choice.of(window, forecast, random)
    enough_s = window.settings.interval_s - _JUST_BEFORE_S
    if is_first := not choice.in_force.any():
        _fill(choice, random)
    rounds = _FIRST_ROUNDS if is_first else _ROUNDS
    for done in range(rounds):
        window.progress("rounds", done * 100 // rounds, 100)
        trading = TradingRound(window, choice, random)
        if not (done or is_first):
            fix_a_forest(choice, trading.value, enough_s)
        trading.trade()
    window.progress("rounds", 99, 100)
    component = join_parts(choice, trading.value, enough_s)
    if len(np.unique(component[np.isfinite(forecast.middle_km[:, 0])])) > 1:
        window.note(_CUT_OFF)
    taken = choice.taken
    end_s = window.time_s + choice.lifetime_s[taken] + HOLD_SAMPLE_S
    return ReservedLinks(choice.ends[taken], np.full(len(taken), window.time_s), end_s)


def _fill(choice: Choice, random: np.random.Generator) -> None:
    """Give the search its first links: a greedy spanner over some of the longest-lived pairs."""
    satellites, ports = choice.ports.shape
    rows = np.lexsort((random.random(len(choice.ends)), -choice.lifetime_s))
    rows = rows[: _FIRST_CANDIDATES_PER_PORT * choice.ports.size]
    rows = rows[np.argsort(choice.length_km[rows], kind="stable")]
    is_taken = detour_links(choice.ends[rows], choice.length_km[rows], 0, np.full(satellites, ports))
    for row in rows[is_taken].tolist():
        choice.take(row)
