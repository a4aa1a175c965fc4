"""This module works out what the weather in force does to each ground link."""

from collections.abc import Iterator

import numpy as np

from spacenet.common.arrays import Floats, Ints
from spacenet.links import rain
from spacenet.orbits.frames import zenith_ecef
from spacenet.planning.conditions import Conditions, Weather
from spacenet.planning.motion import Motion
from spacenet.planning.nodes import TERMINAL, Nodes
from spacenet.scenario.schema import Scenario

ELEVATIONS_DEG = np.arange(91.0)
_HIGHEST_GHZ = 55.0  # P.618's method is meant for frequencies up to this.
_CHECKS = 20  # A moving station is sampled at this many instants of a spell.


class Fading:
    """This turns spells of weather into losses. The loss in rain depends on where a link points."""

    def __init__(self, scenario: Scenario, nodes: Nodes, motion: Motion) -> None:
        self._scenario = scenario
        self._nodes = nodes
        self._motion = motion

    def of_links(
        self, time_s: float, ends: Ints, position_km: Floats, conditions: Conditions
    ) -> tuple[Floats, Floats]:
        """Return each (satellite, station) link's loss in dB, and the share of the resulting rate
        it keeps.
        """
        loss_db, share = np.zeros(len(ends)), np.ones(len(ends))
        for station, spell in conditions.weather.items():
            rows = np.flatnonzero(ends[:, 1] == station)
            if not spell.rain_mm_h:
                loss_db[rows] = spell.loss_db
            elif len(rows):
                zenith = zenith_ecef(*self._place(spell, time_s)[:2, None])[0]
                toward_km = position_km[ends[rows, 0]] - position_km[station]
                sine = np.clip(toward_km @ zenith / np.linalg.norm(toward_km, axis=1), -1, 1)
                loss_db[rows], share[rows] = self._of_rain(spell, time_s, np.degrees(np.arcsin(sine)))
        return loss_db, share

    def by_elevation_db(self, spell: Weather) -> Floats:
        """Return the loss at each of `ELEVATIONS_DEG`, with a row for each sampled instant of the spell."""
        return np.array([self._of_rain(spell, at_s, ELEVATIONS_DEG)[0] for at_s in self._instants_s(spell)])

    def warnings(self, spells: tuple[Weather, ...]) -> Iterator[str]:
        rains = [spell for spell in spells if spell.rain_mm_h and spell.start_s < self._scenario.duration_s]
        for spell in rains:
            if all(self._depth_km(spell, at_s) <= 0 for at_s in self._instants_s(spell)):
                yield (
                    f"The rain at {spell.start_s:g} s does nothing: {self._nodes.labels[spell.station]} is "
                    "above its top. If it should not be, give the event a higher `rain_height_km`."
                )
        if rains and (frequency_ghz := self._scenario.radio.frequency_ghz) > _HIGHEST_GHZ:
            yield f"The loss in rain is rough: P.618 holds to {_HIGHEST_GHZ:g} GHz, not {frequency_ghz:g}."

    def _of_rain(self, spell: Weather, time_s: float, elevation_deg: Floats) -> tuple[Floats, float]:
        """Return the loss in dB at each elevation, and the share of its rate that a measured
        terminal keeps.
        """
        radio = self._scenario.radio
        depth_km = self._depth_km(spell, time_s)
        path = rain.RainPath(
            radio.frequency_ghz, radio.polarisation_tilt_deg, self._place(spell, time_s)[0], depth_km
        )
        loss_db = path.loss_db(spell.rain_mm_h, elevation_deg)
        if (
            self._scenario.access.rain == "itu"
            or self._nodes.roles[spell.station] != TERMINAL
            or depth_km <= 0
        ):
            return loss_db, 1.0
        # The measured curve already includes the loss of rain up to the heaviest that was measured. ITU's
        # formula gives only what heavier rain adds.
        measured_db = path.loss_db(min(spell.rain_mm_h, rain.HEAVIEST_MEASURED_MM_H), elevation_deg)
        return np.maximum(loss_db - measured_db, 0), rain.terminal_rate_factor(spell.rain_mm_h)

    def _depth_km(self, spell: Weather, time_s: float) -> float:
        lat_deg, _, elevation_m = self._place(spell, time_s).tolist()
        top_km: float = spell.rain_height_km or rain.usual_rain_height_km(lat_deg)
        return top_km - float(elevation_m) / 1000

    def _place(self, spell: Weather, time_s: float) -> Floats:
        return self._motion.place_at(spell.station - self._nodes.satellites, time_s)

    def _instants_s(self, spell: Weather) -> list[float]:
        count = _CHECKS if spell.station - self._nodes.satellites in self._motion.courses else 1
        return list(np.linspace(spell.start_s, min(spell.end_s, self._scenario.duration_s), count))
