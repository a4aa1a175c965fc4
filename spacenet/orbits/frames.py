"""This module converts positions to the Earth-fixed frame (ECEF), from TEME and from latitude and longitude.

TEME is the inertial frame in which SGP4 gives positions.
"""

import math

import numpy as np
from sgp4.propagation import gstime

from spacenet.common.arrays import Floats

EARTH_MEAN_RADIUS_KM = 6371.0088
WGS84_RADIUS_KM = 6378.137
WGS84_FLATTENING = 1 / 298.257223563
_WGS84_ECCENTRICITY_SQUARED = WGS84_FLATTENING * (2 - WGS84_FLATTENING)


def teme_to_ecef_km(position_teme_km: Floats, julian_day: float, day_fraction: float) -> Floats:
    """Return the positions in the Earth-fixed frame, rotated by Greenwich mean sidereal time.

    UTC stands in for UT1 and polar motion is left out. That moves a satellite by at most 0.5 km against
    the ground, less than the error of its elements, and needs no table of Earth orientation.
    """
    # One float holds a Julian date only to 40 µs, so the day's fraction is added as an angle.
    angle_rad = gstime(julian_day) + day_fraction * 2 * math.pi * 1.002737909350795
    cos, sin = math.cos(angle_rad), math.sin(angle_rad)
    x, y, z = position_teme_km.T
    return np.column_stack((cos * x + sin * y, cos * y - sin * x, z))


def zenith_ecef(lat_deg: Floats, lon_deg: Floats) -> Floats:
    """Return the ellipsoid's unit normal at each place. Elevation angles are measured against it."""
    lat, lon = np.radians(lat_deg), np.radians(lon_deg)
    return np.column_stack((np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)))


def angle_between_rad(a: Floats, b: Floats) -> Floats:
    """Return the angle between the unit vectors in each row of `a` and the same row of `b`."""
    angle_rad: Floats = np.arctan2(np.linalg.norm(np.cross(a, b), axis=1), (a * b).sum(axis=1))
    return angle_rad


def geodetic_to_ecef_km(lat_deg: Floats, lon_deg: Floats, height_km: Floats) -> Floats:
    zenith = zenith_ecef(lat_deg, lon_deg)
    normal_km = WGS84_RADIUS_KM / np.sqrt(1 - _WGS84_ECCENTRICITY_SQUARED * zenith[:, 2] ** 2)
    position_km: Floats = zenith * (normal_km + height_km)[:, None]
    position_km[:, 2] -= _WGS84_ECCENTRICITY_SQUARED * normal_km * zenith[:, 2]
    return position_km


def geodetic(position_km: Floats) -> tuple[Floats, Floats, Floats]:
    """Return degrees north, degrees east, and km above WGS-84. This inverts `geodetic_to_ecef_km`."""
    x, y, z = position_km.T
    lat_deg, lon_deg = np.degrees(np.arctan2(z, np.hypot(x, y))), np.degrees(np.arctan2(y, x))
    height_km = np.zeros(len(x))
    # Each round cuts the error by about the Earth's squared eccentricity, 1/150.
    for _ in range(5):
        error_km = position_km - geodetic_to_ecef_km(lat_deg, lon_deg, height_km)
        north_km = (error_km * zenith_ecef(lat_deg + 90, lon_deg)).sum(axis=1)
        height_km = height_km + (error_km * zenith_ecef(lat_deg, lon_deg)).sum(axis=1)
        lat_deg = lat_deg + np.degrees(north_km / np.linalg.norm(position_km, axis=1))
    return lat_deg, lon_deg, height_km
