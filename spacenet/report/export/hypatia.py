"""Exports the input files of Hypatia's ns-3 simulator, which starts at one step and keeps its links.

Hypatia needs one epoch for all the satellites, and starts its clock there. So every satellite's orbital
elements are propagated to that epoch.
"""

import math
import re
from collections.abc import Sequence
from dataclasses import replace
from datetime import UTC, datetime, timedelta

import numpy as np
from sgp4.api import jday
from sgp4.io import fix_checksum

from spacenet.common.arrays import Floats
from spacenet.errors import InputError
from spacenet.links.sight import horizon_km
from spacenet.orbits.constellation import Constellation
from spacenet.orbits.elements import Elements
from spacenet.orbits.tle import parse_tle
from spacenet.readers.units import instant_text, number_text
from spacenet.results.reading import Run

_TLE_TICK = timedelta(days=1e-8)
_MOST_SATELLITES = 99_999
_CHECKS = 12  # The orbits are sampled this many times, from the export's start to the run's end.


def hypatia_files(run: Run, step: int) -> tuple[dict[str, str], list[str]]:
    """Return the text of each file by name, and notes that the user should read."""
    world = run.world
    time_s = float(world.times_s[step])
    epoch = world.constellation.start + timedelta(seconds=time_s)
    flying = np.flatnonzero(np.isfinite(world.constellation.position_teme_km(time_s)[:, 0]))
    if not 2000 <= epoch.year < 2057 or not 0 < len(flying) <= _MOST_SATELLITES:
        raise InputError(
            f"Hypatia's files hold 1 to {_MOST_SATELLITES:,} satellites, in the years 2000 to 2056. "
            "Plan again with another `start`, or fewer satellites."
        )
    records = [
        _tle(_moved(world.constellation.elements[node], epoch), index) for index, node in enumerate(flying)
    ]
    links = np.searchsorted(flying, run.isls.at(step))
    files = {
        "tles.txt": _lines([f"1 {len(records)}", *(line for record in records for line in record)]),
        "isls.txt": _lines([f"{low} {high}" for low, high in links.tolist()]),
        "ground_stations.txt": _lines(_stations(run, step)),
        "description.txt": _lines(_description(run, time_s)),
        "gsl_interfaces_info.txt": _lines(
            [f"{node},1,1.0" for node in range(len(flying) + len(world.nodes.stations))]
        ),
    }
    error_m = 1000 * _position_errors_km(run, time_s, flying.tolist(), records)
    notes = [
        f"Hypatia's clock starts at {instant_text(epoch)}. Until the run's end, half of its satellites stay "
        f"within {np.median(error_m):,.0f} m of the run's, and all within {error_m.max():,.0f} m."
    ]
    changes = np.concatenate((run.isls.start, run.isls.end))
    if len(later := changes[(changes > step) & (changes < len(world.times_s))]):
        notes.append(f"Hypatia's links never change, but the run's do at {world.times_s[later.min()]:g} s.")
    if (world.flows < world.nodes.satellites).any():
        notes.append("Hypatia routes between stations only, so it cannot carry the flows that end in orbit.")
    if world.segment:
        notes.append(
            "Hypatia has no fibre and no access profile: every place on the ground is a plain station."
        )
    if world.motion.courses:
        notes.append(
            f"Hypatia's stations never move, so those on tracks stay where they are at {time_s:g} s."
        )
    return files, notes


def _moved(elements: Elements, instant: datetime) -> Elements:
    """Return the mean elements that SGP4 reaches at the epoch nearest `instant` that a TLE can state."""
    new_year = datetime(instant.year, 1, 1, tzinfo=UTC)
    epoch = new_year + round((instant - new_year) / _TLE_TICK) * _TLE_TICK
    record = elements.satrec()
    record.sgp4_tsince(0.0)
    motion_before = record.nm
    record.sgp4(*jday(*epoch.timetuple()[:5], epoch.second + epoch.microsecond / 1e6))
    return replace(
        elements,
        epoch=epoch,
        # SGP4 keeps Brouwer's mean motion and a TLE has Kozai's, so only the ratio carries over.
        mean_motion_rev_per_day=elements.mean_motion_rev_per_day * record.nm / motion_before,
        eccentricity=record.em,
        inclination_deg=math.degrees(record.im),
        raan_deg=math.degrees(record.Om),
        argument_of_perigee_deg=math.degrees(record.om),
        mean_anomaly_deg=math.degrees(record.mm),
    )


def _tle(elements: Elements, position: int) -> tuple[str, str, str]:
    """Return a satellite's three lines. Hypatia reads the position from the second word of the name."""
    day = 1 + (elements.epoch - datetime(elements.epoch.year, 1, 1, tzinfo=UTC)) / timedelta(days=1)
    angles = (elements.raan_deg, elements.argument_of_perigee_deg, elements.mean_anomaly_deg)
    raan, perigee, anomaly = (f"{round(angle, 4) % 360:8.4f}" for angle in angles)
    number = f"{position + 1:05d}"
    bstar = _exponent(elements.bstar)
    first = f"1 {number}U 00000A   {elements.epoch:%y}{day:012.8f}  .00000000  00000-0 {bstar} 0    1"
    second = (
        f"2 {number} {elements.inclination_deg:8.4f} {raan} {round(elements.eccentricity * 1e7):07d} "
        f"{perigee} {anomaly} {elements.mean_motion_rev_per_day:11.8f}    0"
    )
    return f"sat-{elements.number} {position}", fix_checksum(first), fix_checksum(second)


def _exponent(value: float) -> str:
    """Format a small number as a TLE does, in which ` 12345-3` means 0.12345e-3."""
    digits, power = f"{abs(value):.4e}".split("e")
    if not value or int(power) < -10:
        return " 00000-0"
    return f"{'-' if value < 0 else ' '}{digits.replace('.', '')}{int(power) + 1:+d}"


def _description(run: Run, time_s: float) -> list[str]:
    """Return the longest links that the run's rules allow, since Hypatia limits a link only by length."""
    world, scenario = run.world, run.world.scenario
    checks_s = np.linspace(time_s, scenario.duration_s, _CHECKS)
    position_km = np.concatenate([world.constellation.position_teme_km(at_s) for at_s in checks_s])
    orbit_km = np.nanmax(np.linalg.norm(position_km, axis=1))
    ground_km = world.sites_at(time_s).reach_km(orbit_km).max()
    isl_km = min(2 * np.nanmax(horizon_km(position_km)), scenario.effective_topology.max_range_km)
    return [f"max_gsl_length_m={1000 * ground_km:.3f}", f"max_isl_length_m={1000 * isl_km:.3f}"]


def _stations(run: Run, step: int) -> list[str]:
    world, lines = run.world, []
    position_m = 1000 * world.position_km(step)[world.nodes.satellites :]
    places = world.motion.places_at(world.times_s[step])
    for index, name in enumerate(_station_names(list(world.scenario.places))):
        numbers = (*places[index], *np.round(position_m[index], 3))
        lines.append(",".join([str(index), name, *map(number_text, numbers)]))
    return lines


def _station_names(names: list[str]) -> list[str]:
    """Return distinct names with no commas, since Hypatia splits at every comma and ignores quotes.

    A name that needs no change is kept as it is.
    """
    taken, plain_names = set(names), []
    for index, name in enumerate(names):
        plain = re.sub(r"[,\s]+", " ", name).strip()
        while plain != name and (not plain or plain in taken):
            plain = f"{plain} ({index})".strip()
        taken.add(plain)
        plain_names.append(plain)
    return plain_names


def _position_errors_km(
    run: Run, time_s: float, nodes: list[int], records: list[tuple[str, str, str]]
) -> Floats:
    """Return the greatest distance of each exported satellite from the run's.

    It is measured on the TLEs as written, so that their rounding counts too.
    """
    original = run.world.constellation
    exported = Constellation([parse_tle(*record) for record in records], original.start)
    checks_s = np.linspace(time_s, run.world.scenario.duration_s, _CHECKS)
    offsets_km = [
        exported.position_teme_km(at_s) - original.position_teme_km(at_s)[nodes] for at_s in checks_s
    ]
    worst_km: Floats = np.nan_to_num(np.linalg.norm(offsets_km, axis=2)).max(axis=0)
    return worst_km


def _lines(lines: Sequence[str]) -> str:
    return "".join(f"{line}\n" for line in lines)
