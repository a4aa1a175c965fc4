"""Given Hypatia's satellites and links, the planner reproduces Hypatia's round-trip times."""

from datetime import UTC, datetime, timedelta

import numpy as np
import pytest

from spacenet.planning.timeline import make_timeline
from spacenet.scenario.loading import load_scenario
from tests.support import shared

START = datetime(2000, 1, 1, tzinfo=UTC)
STATIONS = {
    "manila": {"lat": 14.6042, "lon": 120.9822},
    "dalian": {"lat": 38.913811, "lon": 121.602322},
    "st-petersburg": {"lat": 59.929858, "lon": 30.326228},
}
CITIES = ("dalian", "st-petersburg")


def planned_rtt_ms(start_s, duration_s, max_range_km):
    """Return a row per sample and a column per city. As in Hypatia's traces, 0 means unreachable."""
    scenario = {
        "start": START + timedelta(seconds=start_s),
        "duration": duration_s,
        "step": "100ms",
        "constellation": {"elements": shared("hypatia/tles.txt")},
        "stations": STATIONS,
        "flows": [["manila", city] for city in CITIES],
        "topology": {"algorithm": "file", "path": shared("hypatia/isls.txt")},
        "ground": {"min_elevation_deg": -90, "max_range_km": max_range_km, "selection": "route"},
    }
    return np.nan_to_num([2 * routes.one_way_ms for routes in make_timeline(load_scenario(scenario)).routes])


@pytest.mark.slow
def test_every_sample_matches_within_10_microseconds_outages_included():
    traces = [np.loadtxt(shared(f"hypatia/rtt-manila-{city}.txt"), delimiter=",") for city in CITIES]
    expected_ms = np.column_stack([trace[:, 1] / 1e6 for trace in traces])
    assert (expected_ms == 0).sum() == 98

    error_ms = np.abs(planned_rtt_ms(0, 200, 1260) - expected_ms)

    # Hypatia takes its ranges from PyEphem, and they are some tens of metres longer than ours. Twice, a
    # rising satellite is that close to the range limit at a sample, so we take it up one sample sooner.
    assert np.argwhere(error_ms >= 0.01).tolist() == [[32, 1], [1651, 1]]
    for sample in (32, 1651):
        just_inside = planned_rtt_ms(sample / 10, 0.1, 1260 - 0.025)
        assert just_inside[0] == pytest.approx(expected_ms[sample], abs=0.01)
