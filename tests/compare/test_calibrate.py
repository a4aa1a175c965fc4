"""Tests that `spacenet calibrate` finds the parameters behind a recording, and refuses too little data."""

import json

import numpy as np
import pytest

from spacenet.errors import InputError
from spacenet.experiments.calibration import calibrate
from spacenet.planning.expected import Expectation, probe_times_s
from spacenet.readers.recordings.recording import LinkRecording, OneWay
from spacenet.scenario.loading import load_scenario
from tests.planning.served import SERVED, served
from tests.support import spacenet

TRUTH = {"fixed_ms": 14, "gap_ms": 5, "hold_ms": 140}
START_UNIX_S = 1734544800


def synthetic_probes(interval):
    keys = {f"access.{key}": value for key, value in {**TRUTH, "seed": 7}.items()}
    timeline = served({**keys, "duration": "20min", "step": "15s", "measure.ping.interval": interval})
    return probe_times_s(timeline.world), Expectation(timeline).probes_ms(0)


@pytest.mark.slow
def test_undated_probes_give_back_the_parameters_that_made_them():
    time_s, rtt_ms = synthetic_probes("40ms")
    access = calibrate(LinkRecording("made up", time_s, None, rtt_ms), load_scenario(SERVED)).access
    assert {key: getattr(access, key) for key in TRUTH} == pytest.approx(TRUTH, rel=0.15)


@pytest.mark.slow
def test_a_plain_ping_gives_a_profile_that_plans_and_leaves_the_hold_alone(tmp_path):
    lines = [
        f"[{START_UNIX_S + at_s + rtt_ms / 1000:.6f}] 64 bytes from pop: icmp_seq={sequence} "
        f"ttl=63 time={rtt_ms:.1f} ms"
        for sequence, (at_s, rtt_ms) in enumerate(zip(*synthetic_probes("1s"), strict=True), 1)
    ]
    (tmp_path / "ping.txt").write_text("\n".join(lines))
    (tmp_path / "home.yaml").write_text(json.dumps(SERVED))
    result = spacenet("calibrate", "ping.txt", "home.yaml", "--out", "mine.yaml", cwd=tmp_path)
    assert "too far apart to show the hold" in result.stdout, result.stderr
    access = load_scenario(SERVED, {"access": tmp_path / "mine.yaml"}).access
    assert (access.fixed_ms, access.gap_ms) == pytest.approx((14, 5), rel=0.2)
    assert access.hold_ms == load_scenario(SERVED).access.hold_ms
    assert spacenet("calibrate", "ping.txt", "home.yaml", "--out", "mine.yaml", cwd=tmp_path).returncode == 2


def test_rates_alone_are_fitted_from_each_slots_mean():
    mbps = np.repeat(80 * np.random.default_rng(0).lognormal(0, 0.3, 400), 15)
    recording = LinkRecording("rates", np.arange(len(mbps), dtype=float), down=OneWay(mbps))
    result = calibrate(recording, load_scenario(SERVED))
    assert result.fitted == ["down_mbps", "down_sigma"]
    assert (result.access.down_mbps, result.access.down_sigma) == pytest.approx((80, 0.3), rel=0.1)


@pytest.mark.parametrize(
    ("time_s", "overrides", "message"),
    [
        (np.arange(3000) / 100, {}, "too short to fit a profile: 30 s, of 120 s"),
        (np.arange(200) * 5.0, {}, "Probe more often"),
        (np.arange(200.0), {"stations.dish.role": None}, "no flow has a terminal"),
        (np.arange(200.0), {"stations.dish.lat": 0}, "never has a path"),
    ],
)
def test_too_little_is_refused_with_the_reason(time_s, overrides, message):
    recording = LinkRecording("few", time_s, START_UNIX_S, np.full(len(time_s), 30.0))
    with pytest.raises(InputError, match=message):
        calibrate(recording, load_scenario(SERVED, overrides))
