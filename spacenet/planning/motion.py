"""This module gives the stations' positions at any time. A track follows great circles between its points."""

import math
import os
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from pathlib import Path

import numpy as np

from spacenet.common.arrays import Floats, Ints
from spacenet.errors import InputError
from spacenet.orbits.frames import EARTH_MEAN_RADIUS_KM, angle_between_rad, geodetic_to_ecef_km, zenith_ecef
from spacenet.readers.files.times import is_dated
from spacenet.readers.stations import FASTEST_KMH, Station, Track
from spacenet.readers.units import instant_text
from spacenet.scenario.schema import Scenario

_LONGEST_LEG_RAD = math.radians(179.9)  # Between opposite points, every direction is a great circle.
_LEAST_JUMP_KM = 1.0  # A shorter jump is the noise of a receiver that reports many times a second.


@dataclass(frozen=True)
class Course:
    """A course is the points of a track, with times from the start of the run."""

    time_s: Floats
    zenith: Floats
    elevation_m: Floats

    @property
    def legs_rad(self) -> Floats:
        return angle_between_rad(self.zenith[:-1], self.zenith[1:])

    def at(self, time_s: float) -> tuple[float, float, float]:
        """Return the latitude and longitude in degrees, and the elevation in metres, at a time.

        The position is found by turning a vector, so the date line and the poles need no special care.
        """
        leg = min(max(int(np.searchsorted(self.time_s, time_s, "right")) - 1, 0), len(self.time_s) - 2)
        share = min(max((time_s - self.time_s[leg]) / (self.time_s[leg + 1] - self.time_s[leg]), 0), 1)
        ends = self.zenith[leg : leg + 2]
        half_turns = angle_between_rad(ends[:1], ends[1:])[0] / math.pi
        shares = np.array([1 - share, share])
        # The weights are sin(share × angle) over the angle, which sinc keeps finite for a station at rest.
        x, y, z = (shares * np.sinc(shares * half_turns)) @ ends
        elevation_m = float(shares @ self.elevation_m[leg : leg + 2])
        return math.degrees(math.atan2(z, math.hypot(x, y))), math.degrees(math.atan2(y, x)), elevation_m

    def positions_km(self, times_s: Floats) -> Floats:
        """Return the Earth-fixed position at each of these times."""
        lat_deg, lon_deg, elevation_m = np.array(list(map(self.at, times_s.tolist()))).T
        return geodetic_to_ecef_km(lat_deg, lon_deg, elevation_m / 1000)


class Motion:
    """This gives the position of each place on the ground through a run. Places are numbered by row."""

    def __init__(self, scenario: Scenario, start: datetime, last_step_s: float) -> None:
        self._scenario = scenario
        self._start_unix_s = start.timestamp()
        self._last_step_s = last_step_s
        self.notes: list[str] = []
        self.warnings: list[str] = []
        places = scenario.places
        self.courses = {
            row: self._course(name, station, station.track)
            for row, (name, station) in enumerate(places.items())
            if station.track
        }
        """This holds the course of each place that moves, by row."""
        self._at_start = np.array(
            [
                self.courses[row].at(0.0) if station.track else station.place
                for row, station in enumerate(places.values())
            ]
        )

    def place_at(self, row: int, time_s: float) -> Floats:
        return np.array(self.courses[row].at(time_s) if row in self.courses else self._at_start[row])

    def places_at(self, time_s: float) -> Floats:
        """Return a row for each place, with its latitude, longitude and elevation in metres."""
        places = self._at_start.copy()
        for row, course in self.courses.items():
            places[row] = course.at(time_s)
        return places

    def _course(self, name: str, station: Station, track: Track) -> Course:
        elevation_m = station.elevation_m if track.elevation_m is None else track.elevation_m
        if track.file:
            return self._recorded(name, elevation_m, track.file, track.under_way_s)
        assert track.origin
        assert track.destination
        assert track.speed_kmh
        zenith = zenith_ecef(
            *np.array([(end.lat_deg, end.lon_deg) for end in (track.origin, track.destination)]).T
        )
        course = Course(np.array([0.0, 1.0]), zenith, np.full(2, elevation_m))
        if (angle_rad := course.legs_rad[0]) > _LONGEST_LEG_RAD:
            problem = (
                "its ends are opposite, so no one great circle joins them. Give a file with a point between"
            )
            raise self._error(name, problem)
        length_km = EARTH_MEAN_RADIUS_KM * angle_rad
        under_way_s = track.under_way_s or 0.0
        takes_s = 3600 * length_km / track.speed_kmh
        if takes_s - under_way_s < max(self._last_step_s, 1e-3):
            raise self._error(
                name,
                f"does not cover the run. Its {length_km:,.1f} km take {takes_s:,.0f} s, and the run "
                "would end "
                f"{under_way_s + self._scenario.duration_s:,.10g} s after it left. Shorten `duration`"
                f"{' or `under_way`' * bool(under_way_s)}, or lower `speed_kmh`",
            )
        return replace(course, time_s=np.array([0.0, takes_s]) - under_way_s)

    def _recorded(self, name: str, elevation_m: float, file: str, under_way_s: float | None) -> Course:
        from spacenet.readers.places.tracks import read_track

        if not os.path.exists(file):
            raise self._error(
                name, f"there is no file {file}. For a great circle, write {{from, to, speed_kmh}}"
            )
        points = read_track(Path(file), self.notes)
        by_date = under_way_s is None and is_dated(points.time_s[0])
        zero_s = self._start_unix_s * by_date if under_way_s is None else points.time_s[0] + under_way_s
        time_s = points.time_s - zero_s
        known = ~np.isnan(points.elevation_m)
        # Unix time is held to a fraction of a microsecond.
        if time_s[0] > 1e-6 or time_s[-1] < self._last_step_s - 1e-6:
            raise self._error(name, self._why_uncovered(points.source, time_s, by_date, under_way_s))
        heights_m = np.full(len(time_s), elevation_m)
        if known.any():
            heights_m = np.interp(time_s, time_s[known], points.elevation_m[known])
            if elevation_m:
                self.notes.append(f"{name} takes its heights from its track, and not from `elevation_m`")
        course = Course(time_s, zenith_ecef(points.lat_deg, points.lon_deg), heights_m)
        self._check_legs(course, points.source, points.lines)
        return course

    def _why_uncovered(self, source: str, time_s: Floats, by_date: bool, under_way_s: float | None) -> str:
        def when(at_s: float) -> str:
            instant = datetime.fromtimestamp(self._start_unix_s + at_s, UTC)
            return instant_text(instant) if by_date else f"{at_s:,.10g} s"

        if time_s[0] <= 0 < time_s[-1]:
            advice = f"Shorten `duration` to {time_s[-1]:.10g}s, or give a longer track"
        elif under_way_s is not None:
            advice = "Lower `under_way`, or give a longer track"
        else:
            advice = f"Set `start: {when(time_s[0])}`, or, to" if by_date else "To"
            advice += (
                " begin at its first point whatever its time, write `track: {file: FILE, under_way: 0s}`"
            )
        return (
            f"{source} does not cover the run. It goes from {when(time_s[0])} to {when(time_s[-1])}, "
            "and the run "
            f"from {when(0)} to {when(self._scenario.duration_s)}. {advice}"
        )

    def _check_legs(self, course: Course, source: str, lines: Ints) -> None:
        """Refuse a leg between opposite points, and warn of one that is too fast, if the run uses it."""
        is_used = (course.time_s[1:] > 0) & (course.time_s[:-1] <= self._last_step_s)
        length_km = EARTH_MEAN_RADIUS_KM * course.legs_rad
        speed_kmh = 3600 * length_km / np.diff(course.time_s)
        for leg in np.flatnonzero(is_used & (course.legs_rad > _LONGEST_LEG_RAD))[:1]:
            raise InputError(
                f"{source}, line {lines[leg + 1]}: is opposite the point before, so no one great "
                "circle joins "
                "them. Add a point between."
            )
        for leg in np.flatnonzero(is_used & (speed_kmh > FASTEST_KMH) & (length_km > _LEAST_JUMP_KM))[:1]:
            self.warnings.append(
                f"{source}, line {lines[leg + 1]}: the track covers {length_km[leg]:,.0f} km at "
                f"{speed_kmh[leg]:,.0f} km/h. Check for a stray point, and the unit of its times."
            )

    def _error(self, name: str, problem: str) -> InputError:
        return self._scenario.error(("stations", name, "track"), problem)
