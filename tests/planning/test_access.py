"""These tests check access profiles and replayed recordings by the round trips that a plan expects."""

import numpy as np
import pytest
from scipy.stats import wasserstein_distance

from spacenet import api
from spacenet.errors import InputError
from spacenet.links.timetable import DOWN, UP
from spacenet.planning.expected import Expectation, probe_times_s
from spacenet.scenario.loading import load_scenario, scenario_yaml
from tests.planning.served import DISH, SERVED, served
from tests.support import rows, shared

START_UNIX_S = 1734544800


def probes(overrides=None):
    """Return when each probe is sent, its round-trip time, and what that time adds to the path's delay."""
    timeline = served(overrides)
    sent_s, rtt_ms = probe_times_s(timeline.world), Expectation(timeline).probes_ms(0)
    path_ms = np.array([timeline.routes[timeline.world.step_at(at_s)].one_way_ms[0] for at_s in sent_s])
    return sent_s, rtt_ms, rtt_ms - 2 * path_ms


def test_an_ideal_terminal_adds_nothing():
    assert probes({"access": "ideal"})[2] == pytest.approx(0, abs=1e-6)


def test_a_hold_keeps_packets_until_its_end_on_the_slots_of_utc():
    access = {"slot_offset": 12, "hold_lead_ms": 40, "hold_ms": 80, "fixed_ms": 6}
    sent_s, _, added_ms = probes({"access": access, "start": "2024-12-18T18:00:05Z", "step": 60})
    after_ms = 1000 * ((sent_s - 7 + 7.5) % 15 - 7.5)
    is_held, is_clear = (after_ms > -35) & (after_ms < 35), (after_ms < -70) | (after_ms > 45)
    assert is_held.sum() == 4 * 7
    assert added_ms[is_held] == pytest.approx(6 + 40 - after_ms[is_held], abs=0.01)
    assert added_ms[is_clear] == pytest.approx(6, abs=0.01)


def test_the_wait_for_a_transmit_opportunity_is_that_of_renewal_theory():
    """If gaps are gamma-distributed with shape k, the mean wait is the mean gap times (1 + 1/k) / 2."""
    sent_s, rtt_ms, added_ms = probes({"access": {"gap_ms": 12}, "duration": "2min"})
    assert added_ms.mean() == pytest.approx(12 * 0.75, rel=0.04)
    assert (np.diff(sent_s + rtt_ms / 1000) > -0.003).all()


def test_a_seed_repeats_whatever_else_changes():
    rtt_ms = probes()[1]
    later = probes({"start": "2024-12-18T18:00:30Z", "duration": 30, "stations.other": DISH})[2]
    assert np.array_equal(probes()[1], rtt_ms)
    assert not np.allclose(probes({"access.seed": 1})[1], rtt_ms, atol=1)
    # A synthetic shell is laid out at the start, so the paths differ, and with them the frame that is caught.
    assert np.percentile(abs(later - probes()[2][3000:]), 99) < 1.4


def test_rates_differ_by_direction_change_by_slot_and_heed_the_cap_and_the_weather():
    keys = {"flows": [["dish", "seattle"], ["seattle", "dish"]]}
    up_mbps, down_mbps = np.array([routes.bottleneck_mbps for routes in served(keys).routes]).T
    assert (np.flatnonzero(np.diff(down_mbps)) + 1).tolist() == [12, 27, 42, 57]
    assert 280 < down_mbps.min() < down_mbps.max() < 600
    assert up_mbps.max() < 80
    assert served({**keys, "emulation.max_rate_mbps": 100}).routes[0].bottleneck_mbps[1] == 100
    wet = served({**keys, "events": [{"at": 0, "weather": "dish", "loss_db": 15}]})
    assert 0.3 < wet.routes[0].bottleneck_mbps[1] / down_mbps[0] < 0.7


def test_expected_csv_has_every_probe_of_the_terminals_flows_and_marks_those_lost(tmp_path):
    overrides = {
        "stations.hill": {"lat": 48.0, "lon": -123.0},
        "events": [{"at": 10, "fail": "dish", "for": 5}],
        "emulation.loss.ground_percent": 10,
        "duration": 30,
    }
    api.plan(load_scenario(SERVED, overrides), out=tmp_path)
    table = rows(tmp_path / "expected.csv")
    assert list(table[0]) == ["time_s", "source", "destination", "rtt_ms"]
    assert {(row["source"], row["destination"]) for row in table} == {("dish", "seattle"), ("dish", "hill")}
    lost = np.array([not row["rtt_ms"] for row in table if row["destination"] == "seattle"])
    assert len(lost) == 3000
    assert lost[1000:1500].all()
    assert np.delete(lost, slice(1000, 1500)).mean() == pytest.approx(1 - 0.9**4, abs=0.03)


def test_a_profile_is_a_file_whose_keys_a_scenario_overrides_and_a_run_folder_keeps(tmp_path):
    (tmp_path / "mine.yaml").write_text("profile: starlink\nfixed_ms: 9\ngap_ms: 3\n")
    scenario = load_scenario(SERVED, {"access.profile": tmp_path / "mine.yaml", "access.gap_ms": 4})
    assert (scenario.access.fixed_ms, scenario.access.gap_ms, scenario.access.slot_offset_s) == (9, 4, 12)
    (tmp_path / "stored.yaml").write_text(scenario_yaml(scenario))
    (tmp_path / "mine.yaml").write_text("gap_ms: -1\n")
    assert load_scenario(tmp_path / "stored.yaml").access == scenario.access
    assert load_scenario(tmp_path / "stored.yaml", {"access.profile": "oneweb"}).access.hold_ms == 0
    with pytest.raises(InputError, match=r"mine.yaml, line 1: gap_ms: should be greater"):
        load_scenario(SERVED, {"access": tmp_path / "mine.yaml"})


def test_the_starlink_profile_resembles_the_half_of_the_victoria_trace_that_it_was_not_fitted_to():
    measured_ms = np.loadtxt(shared("measured/victoria-2024-12-18.csv.gz"), delimiter=",", skiprows=120_001)[
        :, 1
    ]
    timeline = served({"duration": "27min", "step": "15s", "constellation": "starlink-4408"})
    assert wasserstein_distance(Expectation(timeline).probes_ms(0), measured_ms) < 3


def recorded(tmp_path, header, table):
    (tmp_path / "trace.csv").write_text("\n".join([header, *(",".join(map(str, row)) for row in table)]))
    return {"stations.dish.trace": tmp_path / "trace.csv"}


def test_a_replay_gives_the_recorded_round_trips_and_losses_on_utc_and_repeats(tmp_path):
    rtts_ms = np.random.default_rng(1).uniform(30, 90, 200).round(1)
    table = [(START_UNIX_S - 5 + n / 10, "" if n == 70 else rtt_ms) for n, rtt_ms in enumerate(rtts_ms)]
    keys = recorded(tmp_path, "send_unix_s,rtt_ms", table) | {"measure.ping.interval": "100ms"}
    rtts_ms[70] = np.nan
    assert probes(keys)[1] == pytest.approx(np.tile(rtts_ms, 4)[50:650], abs=0.01, nan_ok=True)
    api.plan(load_scenario(SERVED, keys), out=tmp_path / "first")
    (tmp_path / "trace.csv").unlink()
    again = api.plan(tmp_path / "first", out=tmp_path / "again")
    assert rows(tmp_path / "again/expected.csv") == rows(tmp_path / "first/expected.csv")
    assert "dish replays 20 s of recording, from 5 s, over and over" in again.summary["notes"]
    assert again.summary["warnings"] == []


def test_a_recording_that_is_quicker_than_the_planned_path_is_warned_of(tmp_path):
    keys = recorded(tmp_path, "time_s,rtt_ms", [(n, 2 if n % 2 else 50) for n in range(20)])
    assert "About 50% of the round trips" in api.plan(load_scenario(SERVED, keys)).summary["warnings"][0]


def test_a_replay_takes_each_directions_rate_and_delay(tmp_path):
    table = [(100 * n, 5 + n // 10, 50 + n, 30, 45) for n in range(20)]
    keys = recorded(tmp_path, "t_ms,up_mbps,down_mbps,up_delay_ms,down_delay_ms", table)
    timeline = served({**keys, "flows": [["dish", "seattle"], ["seattle", "dish"]]})
    assert np.array([routes.bottleneck_mbps for routes in timeline.routes[:3]]) == pytest.approx(
        np.array([[5, 54.5], [6, 64.5], [5, 54.5]])
    )
    make_timetable = Expectation(timeline).timetables[timeline.world.flows[0, 0]]
    path_ms = timeline.routes[0].one_way_ms[0]
    assert [
        make_timetable(direction, 0, 1).delay_ms[0] + path_ms for direction in (UP, DOWN)
    ] == pytest.approx([30, 45])


def test_a_mahimahi_file_gives_its_rate_and_its_waits(tmp_path):
    (tmp_path / "link.down").write_text("10\n20\n20\n")
    keys = {"stations.dish.trace": tmp_path / "link.down", "measure.ping.interval": "7ms", "duration": 10}
    timeline = served({**keys, "flows": [["seattle", "dish"]]})
    assert timeline.routes[0].bottleneck_mbps[0] == pytest.approx(3 * 1504 * 8 / 20_000)
    added_ms = probes(keys)[2]
    assert added_ms.mean() == pytest.approx(9 / 10 * 9 / 2, abs=0.2)
