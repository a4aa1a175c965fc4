"""This module gives a link's delay, and its capacity by Friis and Shannon (the paper's Eq. 3, 4, 7 and 8)."""

import math
from typing import TypeVar

import numpy as np

from spacenet.common.arrays import Floats
from spacenet.common.compiled import inlined
from spacenet.scenario.network import Radio

LIGHT_KM_PER_S = 299_792.458
NEAREST_KM = 0.001
"""No range counts as shorter than this. Docked objects share their elements, and the Friis equation has no
value at zero range.
"""

_BOLTZMANN_J_PER_K = 1.380649e-23

Range = TypeVar("Range", float, Floats)


def delay_ms(range_km: Floats) -> Floats:
    return range_km / LIGHT_KM_PER_S * 1000


def isl_snr_at_1_km(radio: Radio) -> float:
    """Return the SNR between two satellites' antennas, less polarisation and misalignment losses (Eq. 7)."""
    losses_db = radio.polarisation_loss_db + radio.misalignment_loss_db
    return _snr_at_1_km(radio, 2 * radio.satellite_gain_dbi - losses_db)


def ground_snr_at_1_km(radio: Radio) -> float:
    """Return the SNR between a station's antenna and a satellite's, under a clear sky (Eq. 3)."""
    return _snr_at_1_km(radio, radio.station_gain_dbi + radio.satellite_gain_dbi)


def isl_rate_mbps(radio: Radio, range_km: Floats) -> Floats:
    """Return the capacity by which the paper's algorithms score a link."""
    return shannon_mbps(radio.bandwidth_mhz, isl_snr_at_1_km(radio), range_km)


@inlined
def shannon_mbps(bandwidth_mhz: float, snr_at_1_km: Floats | float, range_km: Range) -> Range:
    """Return the Shannon capacity. Python passes an array of ranges, and compiled code passes one range."""
    clamped_km = np.maximum(range_km, NEAREST_KM)
    rate_mbps: Range = bandwidth_mhz * np.log2(1 + snr_at_1_km / (clamped_km * clamped_km))
    return rate_mbps


def _snr_at_1_km(radio: Radio, gain_db: float) -> float:
    wavelength_km = LIGHT_KM_PER_S / (radio.frequency_ghz * 1e9)
    noise_w = _BOLTZMANN_J_PER_K * radio.noise_temperature_k * radio.bandwidth_mhz * 1e6
    return radio.transmit_power_w * (wavelength_km / (4 * math.pi)) ** 2 * 10 ** (gain_db / 10) / noise_w
