"""This module gives the loss in rain by ITU-R P.838-3 and P.618-13, and a Starlink terminal's
measured rate.
"""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from spacenet.common.arrays import Floats

_EFFECTIVE_EARTH_KM = 8500.0  # This is from P.618, step 2.

# These are Tables 1 to 4 of P.838-3. Each is a fit in log10(GHz): the a, b and c of its Gaussians, and then
# the slope and constant of its line.
_LOG_K_HORIZONTAL = (
    (-5.33980, -0.35351, -0.23789, -0.94158),
    (-0.10008, 1.26970, 0.86036, 0.64552),
    (1.13098, 0.45400, 0.15354, 0.16817),
    (-0.18961, 0.71147),
)
_LOG_K_VERTICAL = (
    (-3.80595, -3.44965, -0.39902, 0.50167),
    (0.56934, -0.22911, 0.73042, 1.07319),
    (0.81061, 0.51059, 0.11899, 0.27195),
    (-0.16398, 0.63297),
)
_ALPHA_HORIZONTAL = (
    (-0.14318, 0.29591, 0.32177, -5.37610, 16.1721),
    (1.82442, 0.77564, 0.63773, -0.96230, -3.29980),
    (-0.55187, 0.19822, 0.13164, 1.47828, 3.43990),
    (0.67849, -1.95537),
)
_ALPHA_VERTICAL = (
    (-0.07771, 0.56727, -0.20238, -48.2991, 48.5833),
    (2.33840, 0.95545, 1.14520, 0.791669, 0.791459),
    (-0.76284, 0.54039, 0.26809, 0.116226, 0.116479),
    (-0.053739, 0.83433),
)

# These come from WetLinks (sys-uos/WetLinks). Each share is the median download rate in a band of rain,
# divided by the median with no rain, and is placed at the band's middle. The two sites are weighted by their
# samples. Above 5 mm/h the data has one band, and its rate is no lower.
_MEASURED_MM_H = (0.0, 0.5, 1.5, 2.5, 3.5, 4.5)
_MEASURED_SHARE = (1.0, 0.842, 0.764, 0.713, 0.692, 0.653)
HEAVIEST_MEASURED_MM_H = 5.0


def terminal_rate_factor(rain_mm_h: float) -> float:
    """Return the share of its dry rate that a Starlink terminal keeps. It is constant beyond the data."""
    return float(np.interp(rain_mm_h, _MEASURED_MM_H, _MEASURED_SHARE))


def specific_loss_db_per_km(
    rain_mm_h: float, frequency_ghz: float, elevation_deg: Floats, tilt_deg: float
) -> Floats:
    """Return the specific attenuation of rain by P.838-3.

    `tilt_deg` is the polarisation's angle from the horizontal, and is 45° for circular polarisation.
    """
    k_h, k_v, alpha_h, alpha_v = _coefficients(frequency_ghz)
    lean = np.cos(np.radians(elevation_deg)) ** 2 * math.cos(math.radians(2 * tilt_deg))
    k = (k_h + k_v + (k_h - k_v) * lean) / 2
    alpha = (k_h * alpha_h + k_v * alpha_v + (k_h * alpha_h - k_v * alpha_v) * lean) / (2 * k)
    loss_db_per_km: Floats = k * rain_mm_h**alpha
    return loss_db_per_km


@dataclass(frozen=True)
class RainPath:
    """This holds what P.618 needs to know of a station, besides the rain and where the link points."""

    frequency_ghz: float
    tilt_deg: float
    lat_deg: float
    depth_km: float
    """This is the height of the rain's top above the station."""

    def loss_db(self, rain_mm_h: float, elevation_deg: Floats) -> Floats:
        """Return the loss by P.618-13, §2.2.1.1, steps 2 to 9, with the present rain in place of R0.01.

        A link that points below the horizontal counts as level.
        """
        elevation_deg = np.maximum(elevation_deg, 1e-6)
        depth_km = max(self.depth_km, 0.0)
        sine, cosine = np.sin(np.radians(elevation_deg)), np.cos(np.radians(elevation_deg))
        curved_km = 2 * depth_km / (np.sqrt(sine**2 + 2 * depth_km / _EFFECTIVE_EARTH_KM) + sine)
        ground_km = np.where(elevation_deg < 5, curved_km, depth_km / sine) * cosine
        db_per_km = specific_loss_db_per_km(rain_mm_h, self.frequency_ghz, elevation_deg, self.tilt_deg)
        cell_km = ground_km / (
            1
            + 0.78 * np.sqrt(ground_km * db_per_km / self.frequency_ghz)
            - 0.38 * (1 - np.exp(-2 * ground_km))
        )
        leaves_by_the_side = np.degrees(np.arctan2(depth_km, cell_km)) > elevation_deg
        wet_km = np.where(leaves_by_the_side, cell_km / cosine, depth_km / sine)
        steepness = 31 * (1 - np.exp(-elevation_deg / (1 + max(36 - abs(self.lat_deg), 0))))
        vertical = 1 + np.sqrt(sine) * (
            steepness * np.sqrt(wet_km * db_per_km) / self.frequency_ghz**2 - 0.45
        )
        loss_db: Floats = db_per_km * wet_km / vertical
        return loss_db


def usual_rain_height_km(lat_deg: float) -> float:
    """Return the height of the rain's top above sea level, from latitude alone, as in ITU-R P.839-2.

    Later editions need a map of the world.
    """
    return max(0.0, min(5.0, 5 - 0.075 * (lat_deg - 23), 5 + 0.1 * (lat_deg + 21)))


@lru_cache(maxsize=16)
def _coefficients(frequency_ghz: float) -> tuple[float, float, float, float]:
    log_ghz = math.log10(frequency_ghz)
    log_k_h, log_k_v, alpha_h, alpha_v = (
        sum(a * math.exp(-(((log_ghz - b) / c) ** 2)) for a, b, c in zip(*gaussians, strict=True))
        + slope * log_ghz
        + constant
        for *gaussians, (slope, constant) in (
            _LOG_K_HORIZONTAL,
            _LOG_K_VERTICAL,
            _ALPHA_HORIZONTAL,
            _ALPHA_VERTICAL,
        )
    )
    return 10**log_k_h, 10**log_k_v, alpha_h, alpha_v
