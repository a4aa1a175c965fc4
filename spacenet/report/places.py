"""From Earth-fixed positions back to latitude, longitude and height."""

import numpy as np

from spacenet.arrays import Floats
from spacenet.orbits.frames import geodetic_to_ecef_km, zenith_ecef

_ROUNDS = 5


def geodetic(position_km: Floats) -> tuple[Floats, Floats, Floats]:
    """Degrees north, degrees east, and kilometres above WGS-84: the inverse of `geodetic_to_ecef_km`."""
    x, y, z = position_km.T
    lat_deg, lon_deg = np.degrees(np.arctan2(z, np.hypot(x, y))), np.degrees(np.arctan2(y, x))
    height_km = np.zeros(len(x))
    # Each round cuts the error by about the Earth's squared eccentricity, 1/150.
    for _ in range(_ROUNDS):
        miss_km = position_km - geodetic_to_ecef_km(lat_deg, lon_deg, height_km)
        north_km = (miss_km * zenith_ecef(lat_deg + 90, lon_deg)).sum(axis=1)
        height_km = height_km + (miss_km * zenith_ecef(lat_deg, lon_deg)).sum(axis=1)
        lat_deg = lat_deg + np.degrees(north_km / np.linalg.norm(position_km, axis=1))
    return lat_deg, lon_deg, height_km
