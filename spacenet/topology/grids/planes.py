"""This module finds shells and orbital planes in elements, which carry no plane numbers."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree
from sgp4.api import jday

from spacenet.common.arrays import Floats, Ints
from spacenet.orbits.constellation import Constellation
from spacenet.topology.components import component_labels

# The thresholds are empirical: they give a Walker shell's planes exactly, Iridium's 6 and OneWeb's 12.
# Satellites share a plane when a chain of steps this small joins them.
_PLANE_NODE_DEG = 0.6
_PLANE_ALTITUDE_KM = 2.5
_INCLINATION_DEG = 0.06
# Planes share a shell likewise. OneWeb flies each plane 4 km above the last, to keep them apart.
_SHELL_ALTITUDE_KM = 5.0
_LEAST_IN_PLANE = 3
_THIN_SHARE = 0.25
_LEAST_IN_SHELL = 12
_LEAST_SPREAD_DEG = 60.0
_MOST_ECCENTRICITY = 0.02
_SEAM_DEG = 60.0


@dataclass(frozen=True)
class MeanOrbits:
    """These are SGP4's mean elements at one instant, a row per satellite. A decayed one has NaN."""

    altitude_km: Floats
    inclination_deg: Floats
    node_deg: Floats
    phase_deg: Floats
    """This is the mean argument of latitude: the angle round the orbit from the ascending node."""
    eccentricity: Floats


@dataclass(frozen=True)
class DetectedShell:
    """A shell is a set of orbital planes of one altitude and inclination, as found in the elements."""

    planes: list[Ints]
    """The planes go from west to east, beginning after the widest gap. Each holds satellite indices."""
    joins_next: list[bool]
    """This is False for each plane that a seam or a wide gap follows."""

    @property
    def satellites(self) -> Ints:
        return np.concatenate(self.planes)


def mean_orbits(constellation: Constellation, time_s: float) -> MeanOrbits:
    """Return every satellite's mean elements at a time.

    Ascending nodes drift by degrees a day, so elements of different epochs cannot be compared as they are.
    """
    start = constellation.start
    second = start.second + start.microsecond / 1e6
    day, fraction = jday(start.year, start.month, start.day, start.hour, start.minute, second)
    rows = np.full((len(constellation), 5), np.nan)
    for row, elements in zip(rows, constellation.elements, strict=True):
        record = elements.satrec()
        if record.sgp4(day, fraction + time_s / 86400)[0] == 0:
            angles = map(math.degrees, (record.im, record.Om, record.om + record.mm))
            row[:] = (record.am - 1) * record.radiusearthkm, *angles, record.em
    altitude_km, inclination_deg, node_deg, phase_deg, eccentricity = rows.T
    return MeanOrbits(altitude_km, inclination_deg, node_deg % 360, phase_deg % 360, eccentricity)


def find_shells(orbits: MeanOrbits) -> list[DetectedShell]:
    """Return the shells, largest first.

    Spares, and satellites that are raising their orbits or drifting between planes, belong to no shell.
    """
    circular = np.flatnonzero(orbits.eccentricity < _MOST_ECCENTRICITY)
    groups = [circular[rows] for rows in _clusters(_plane_points(orbits, circular))]
    planes = [group for group in groups if _is_plane(orbits.phase_deg[group])]
    thin = [group for group in groups if len(group) < _LEAST_IN_PLANE]
    if sum(map(len, thin)) > _THIN_SHARE * len(circular):
        # In this constellation a plane of one or two satellites is the rule, not a stray.
        planes += thin
    centres = np.array([_centre(orbits, plane) for plane in planes]).reshape(-1, 2)
    shells = [_ordered(orbits, [planes[row] for row in rows]) for rows in _clusters(centres)]
    least = min(_LEAST_IN_SHELL, len(circular) / 10)
    shells = [shell for shell in shells if len(shell.satellites) >= max(least, 2)]
    return sorted(shells, key=lambda shell: (-len(shell.satellites), shell.satellites.min()))


def _plane_points(orbits: MeanOrbits, satellites: Ints) -> Floats:
    """Return a point for each satellite, scaled so that neighbours in a plane are within 1 of each other.

    The ascending node is placed on a circle, so that it wraps at 360°.
    """
    node_rad = np.radians(orbits.node_deg[satellites])
    radius = 1 / math.radians(_PLANE_NODE_DEG)
    return np.column_stack(
        (
            orbits.altitude_km[satellites] / _PLANE_ALTITUDE_KM,
            orbits.inclination_deg[satellites] / _INCLINATION_DEG,
            radius * np.cos(node_rad),
            radius * np.sin(node_rad),
        )
    )


def _centre(orbits: MeanOrbits, satellites: Ints) -> tuple[float, float]:
    """Return a plane's altitude and inclination, scaled so that neighbours in a shell are within 1."""
    return (
        float(np.median(orbits.altitude_km[satellites])) / _SHELL_ALTITUDE_KM,
        float(np.median(orbits.inclination_deg[satellites])) / _INCLINATION_DEG,
    )


def _clusters(points: Floats) -> list[Ints]:
    """Return single-linkage clusters: the groups of rows that steps of at most 1 join."""
    if not len(points):
        return []
    label = component_labels(KDTree(points).query_pairs(1.0, output_type="ndarray"), len(points))
    return np.split(np.argsort(label, kind="stable"), np.cumsum(np.bincount(label))[:-1])


def _is_plane(phase_deg: Floats) -> bool:
    """Return whether satellites that share an orbit are many and spread out enough to be a plane.

    A batch that has just been launched shares an orbit too, but flies in a tight train.
    """
    return len(phase_deg) >= _LEAST_IN_PLANE and 360 - _gaps_deg(np.sort(phase_deg)).max() > _LEAST_SPREAD_DEG


def _ordered(orbits: MeanOrbits, planes: list[Ints]) -> DetectedShell:
    node_deg = np.array([_mean_angle_deg(orbits.node_deg[plane]) for plane in planes])
    order = np.argsort(node_deg, kind="stable")
    gaps_deg = _gaps_deg(node_deg[order]).round(3)
    shift = -(int(np.argmax(gaps_deg)) + 1)
    order, gaps_deg = np.roll(order, shift), np.roll(gaps_deg, shift)
    # A star shell's planes span half a turn, so its first and last lie side by side but fly opposite ways.
    widest_deg = min(180.0, max(_SEAM_DEG, 3 * float(np.median(gaps_deg))))
    return DetectedShell([planes[row] for row in order], (gaps_deg <= widest_deg).tolist())


def _gaps_deg(ascending_deg: Floats) -> Floats:
    """Return the gap from each angle to the next, round the circle."""
    return np.diff(ascending_deg, append=ascending_deg[0] + 360)


def _mean_angle_deg(angle_deg: Floats) -> float:
    return float(np.angle(np.exp(1j * np.radians(angle_deg)).sum(), deg=True)) % 360
