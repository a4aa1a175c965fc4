import numpy as np
import pytest

from spacenet.links.budget import delay_ms, isl_rate_mbps
from spacenet.links.models import link_model
from spacenet.scenario.loading import load_scenario
from spacenet.scenario.network import Radio
from tests.oracle import shannon_mbps

RANGES_KM = np.array([1.0, 550, 1000, 5000, 40_000])


def ground_rate_mbps(radio, range_km, weather_db=0.0):
    scenario = load_scenario("s4").model_copy(update={"radio": radio})
    down_mbps, up_mbps = link_model(scenario, "ground").rate_mbps(range_km, weather_db).T
    assert down_mbps.tolist() == up_mbps.tolist()
    return down_mbps


def expected(gain_db, **radio):
    return pytest.approx([shannon_mbps(km, gain_db, **radio) for km in RANGES_KM], rel=1e-5)


def test_delay_is_length_over_the_speed_of_light():
    assert delay_ms(np.array([299.792458, 1000])) == pytest.approx([1, 3.335641])


def test_the_default_link_carries_1_2_gigabits_over_1000_km():
    """The SNR is 10 dBW + 75 dB of gain - 174.2 dB of path loss + 124.0 dB for the noise, or 34.8 dB."""
    assert isl_rate_mbps(Radio(), np.array([1000.0])) == pytest.approx(1156, abs=0.5)


def test_a_link_between_satellites_has_two_antennas_and_two_losses():
    assert isl_rate_mbps(Radio(), RANGES_KM) == expected(40 + 40 - 4.5 - 0.5)


@pytest.mark.parametrize("weather_db", [0, 12, 60])
def test_a_ground_link_has_two_antennas_and_the_weather(weather_db):
    assert ground_rate_mbps(Radio(), RANGES_KM, weather_db) == expected(33.2 + 40 - weather_db)


def test_every_radio_key_counts():
    radio = Radio(
        frequency_ghz=28,
        bandwidth_mhz=250,
        polarisation_loss_db=1,
        misalignment_loss_db=2,
        station_gain_dbi=30,
        satellite_gain_dbi=45,
        transmit_power_w=4,
        noise_temperature_k=500,
    )
    oracle_radio = {"ghz": 28, "mhz": 250, "watts": 4, "kelvin": 500}
    assert isl_rate_mbps(radio, RANGES_KM) == expected(45 + 45 - 1 - 2, **oracle_radio)
    assert ground_rate_mbps(radio, RANGES_KM) == expected(30 + 45, **oracle_radio)


def test_docked_satellites_count_as_a_metre_apart():
    assert isl_rate_mbps(Radio(), np.zeros(1)) == pytest.approx(shannon_mbps(0.001, 75), rel=1e-5)
