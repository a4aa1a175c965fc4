"""A link model gives the rate and the random loss of each of a link's two directions.

Every result has a row per link and two columns: from the link's low node to its high node, and back. On a
ground link the low node is the satellite, so the downlink comes first.
"""

import reprlib
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from spacenet.common.arrays import Floats
from spacenet.common.user_code import UserCode
from spacenet.errors import choices
from spacenet.links import budget
from spacenet.scenario.network import LinkKind, split_plugin
from spacenet.scenario.schema import Scenario


class LinkModel(Protocol):
    """This is all that the algorithms, the planner, the emulator and the exports know of a kind of link."""

    def rate_mbps(self, length_km: Floats, weather_loss_db: Floats | float) -> Floats:
        """Return each link's rates, before `emulation.max_rate_mbps` caps them."""

    def loss_share(self, length_km: Floats) -> Floats:
        """Return the probability, from 0 to 1, that a packet is lost."""


@dataclass(frozen=True)
class _EvenLoss:
    """This gives a model the loss of `emulation.loss`, the same at any length and in both directions."""

    loss_percent: float

    def loss_share(self, length_km: Floats) -> Floats:
        return np.full((len(length_km), 2), self.loss_percent / 100)


@dataclass(frozen=True)
class RadioLink(_EvenLoss):
    """This is the paper's radio. It has Shannon's capacity over free space, the same in both directions."""

    bandwidth_mhz: float
    snr_at_1_km: float

    def rate_mbps(self, length_km: Floats, weather_loss_db: Floats | float) -> Floats:
        snr_at_1_km = self.snr_at_1_km * 10 ** (-weather_loss_db / 10)
        rate_mbps = budget.shannon_mbps(self.bandwidth_mhz, snr_at_1_km, length_km)
        return np.column_stack((rate_mbps, rate_mbps))


@dataclass(frozen=True)
class LaserLink(_EvenLoss):
    """A laser has one rate at any length. Its range limits which links exist, so the scenario applies it."""

    fixed_mbps: float

    def rate_mbps(self, length_km: Floats, weather_loss_db: Floats | float) -> Floats:
        return np.full((len(length_km), 2), self.fixed_mbps)


@dataclass(frozen=True)
class UserLink(_EvenLoss):
    """This calls a user's function from lengths and weather to rates, and checks its every answer."""

    code: UserCode

    def rate_mbps(self, length_km: Floats, weather_loss_db: Floats | float) -> Floats:
        rate_mbps = self.unchecked_mbps(length_km, weather_loss_db)
        for row, direction in np.argwhere(~((rate_mbps > 0) & np.isfinite(rate_mbps)))[:1]:
            raise self.code.error(
                f"at {length_km[row]:,.0f} km",
                f"it gave {rate_mbps[row, direction]:g} Mbit/s. A rate is finite and above 0. "
                "To rule out long links, set topology.max_range_km or ground.max_range_km.",
            )
        return rate_mbps

    def unchecked_mbps(self, length_km: Floats, weather_loss_db: Floats | float) -> Floats:
        if not (links := len(length_km)):
            return np.empty((0, 2))
        when = f"given arrays for {links:,} links"
        with self.code.running(when):
            # The function gets new arrays, in case it changes them in place.
            answer = self.code.target(
                np.maximum(length_km, budget.NEAREST_KM), np.zeros(links) + weather_loss_db
            )
        try:
            directions: Any = answer if isinstance(answer, tuple) else (answer, answer)
            forward_mbps, reverse_mbps = (
                np.broadcast_to(np.asarray(direction).astype(float, casting="same_kind"), links)
                for direction in directions
            )
        except (TypeError, ValueError):
            advice = "Return Mbit/s for each link, or a tuple of two such for the two directions."
            raise self.code.error(when, f"it returned {reprlib.repr(answer)}. {advice}") from None
        return np.column_stack((forward_mbps, reverse_mbps))


@dataclass(frozen=True)
class SampledLink(_EvenLoss):
    """This is a user's model as a run folder keeps it, so that reading the folder runs no user's code."""

    curves: dict[float, Floats]
    """For each weather loss in dB, this holds rows of a length in km and the rate of each direction."""

    def rate_mbps(self, length_km: Floats, weather_loss_db: Floats | float) -> Floats:
        known_db = sorted(self.curves)
        loss_db = np.zeros(len(length_km)) + weather_loss_db
        # Between two sampled losses the rate is a weighted geometric mean, since a decibel is a ratio.
        rate_mbps = np.ones((len(length_km), 2))
        for curve_db, indicator in zip(known_db, np.eye(len(known_db)), strict=True):
            curve = self.curves[curve_db]
            weight = np.interp(loss_db, known_db, indicator)
            for direction in (0, 1) if weight.any() else ():
                rate_mbps[:, direction] *= (
                    np.interp(length_km, curve[:, 0], curve[:, 1 + direction]) ** weight
                )
        return rate_mbps


def loss_percent(scenario: Scenario, kind: LinkKind) -> float:
    loss = scenario.emulation.loss
    return loss.isl_percent if kind == "isl" else loss.ground_percent


def _radio(scenario: Scenario, kind: LinkKind) -> LinkModel:
    snr_at_1_km = budget.isl_snr_at_1_km if kind == "isl" else budget.ground_snr_at_1_km
    return RadioLink(loss_percent(scenario, kind), scenario.radio.bandwidth_mhz, snr_at_1_km(scenario.radio))


def _laser(scenario: Scenario, kind: LinkKind) -> LinkModel:
    return LaserLink(loss_percent(scenario, kind), scenario.links.of(kind).rate_mbps or 0.0)


LINK_MODELS: dict[str, Callable[[Scenario, LinkKind], LinkModel]] = {"radio": _radio, "laser": _laser}
"""The keys are the names that `links.isl` and `links.ground` accept."""


def link_model(scenario: Scenario, kind: LinkKind) -> LinkModel:
    name = scenario.links.of(kind).model
    if name in LINK_MODELS:
        return LINK_MODELS[name](scenario, kind)
    if (kind, name) not in scenario.loaded_models:
        if not (plugin := split_plugin(name)):
            hint = f"{choices(name, LINK_MODELS)} For your own, write FILE.py:FUNCTION"
            raise scenario.error(("links", kind), f"{name!r} is unknown. {hint}")
        code = UserCode(Path(plugin[0]), plugin[1], "link model", "length_km, weather_loss_db")
        scenario.loaded_models[kind, name] = UserLink(loss_percent(scenario, kind), code)
    model: LinkModel = scenario.loaded_models[kind, name]
    return model
