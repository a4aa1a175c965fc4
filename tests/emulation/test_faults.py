"""These tests cover faults, both scheduled and injected by hand, and weather, loss and commands."""

from types import SimpleNamespace

import pytest

import spacenet
from tests.emulation.rig import eventually, least_error_ms, probes_between, ring
from tests.emulation.timing import timing
from tests.support import events_of, rows

pytestmark = pytest.mark.packets


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    path = spacenet.plan(ring(duration="1s")).path("west", "east")
    events = [
        {"at": 0.5, "fail": path[1], "for": 1.5},
        {"at": 1.5, "on": "west", "run": 'traceroute -q1 east; echo "it\'s $((6 * 7))" >&2; exit 3'},
        {"at": 3, "fail": f"{path[1]}:{path[2]}", "for": 5, "silent": True},
        {"at": 9, "weather": "east", "loss_db": 50},
        {"at": 11, "on": path[0], "run": "setsid sleep 600 & sleep 600"},
    ]
    measure = {"ping": {"interval": "20ms"}, "iperf": {"at": 9.5, "duration": 3}}
    scenario = ring(duration=13, events=events, measure=measure)
    with spacenet.emulate(scenario, out=tmp_path_factory.mktemp("faults")) as net:
        net.wait()
    return SimpleNamespace(path=path, out=net.folder, summary=net.summary)


@pytest.mark.alone
def test_ospf_goes_round_a_lost_carrier_and_the_prediction_follows(run):
    detour_path = rows(run.out / "paths.csv")[1]["path"].split()
    assert detour_path
    assert run.path[1] not in detour_path
    direct = probes_between(run.out, 0, 0.3)
    detour = probes_between(run.out, 1.3, 1.7)
    assert float(detour[0]["predicted_rtt_ms"]) > 2 * float(direct[0]["predicted_rtt_ms"])
    with timing():
        assert least_error_ms(direct) < 2
        assert least_error_ms(detour) < 2


@pytest.mark.alone
def test_only_the_dead_timer_finds_a_silent_fault(run):
    assert not any(row["rtt_ms"] for row in probes_between(run.out, 3.1, 5.5))
    with timing():
        assert least_error_ms(probes_between(run.out, 7.4, 7.7)) < 2
        took_ms = [
            event["took_ms"] for event in events_of(run.out, "reconverged") if event["cause"] == "fault"
        ]
        assert took_ms[0] < 2500 < took_ms[1]


@pytest.mark.alone
def test_weather_lowers_the_rate_through_the_link_budget(run):
    planned_mbps = [float(row["bottleneck_mbps"]) for row in rows(run.out / "paths.csv")]
    assert planned_mbps[9] < planned_mbps[8] / 100
    last = rows(run.out / "iperf.csv")[-1]
    assert float(last["predicted_mbps"]) == pytest.approx(planned_mbps[11], rel=0.02)
    with timing():
        assert 0 < float(last["mbps"]) < 2 * planned_mbps[11]


@pytest.mark.alone
def test_a_commands_output_and_status_are_kept(run):
    finished, cut_off = events_of(run.out, "command")
    output = (run.out / finished["output"]).read_text()
    assert (finished["status"], cut_off["status"]) == (3, None)
    assert "it's 42" in output
    assert " east (10.0.0.2)" in output
    assert any("exited with status 3" in warning for warning in run.summary["warnings"])


@pytest.mark.parametrize("routing", ["ospf", "static"])
def test_faults_injected_by_hand_can_cut_a_flow_off_and_the_run_folder_follows(routing, tmp_path):
    def answers():
        return net.run("west", "ping -c1 -W0.6 east").returncode == 0

    with spacenet.emulate(ring(step=0.25, duration=60, emulation={"routing": routing}), out=tmp_path) as net:
        first_satellite = net.status()["flows"][0]["path"][0]
        net.fail(first_satellite)
        eventually(answers)
        detour_path = net.status()["flows"][0]["forwarding_path"]
        assert detour_path
        assert first_satellite not in detour_path
        net.fail("east")
        assert net.status()["flows"][0]["status"] == "no-coverage"
        assert not answers()
        net.wait(net.time_s + 0.3)
        net.restore("east")
        eventually(answers)
    assert {row["status"] for row in rows(tmp_path / "paths.csv")} == {"ok", "no-coverage"}
    last_step = rows(tmp_path / "paths.csv")[-1]
    assert last_step["status"] == "ok"
    assert str(first_satellite) not in last_step["path"].split()


@pytest.mark.alone
def test_random_loss_applies_to_the_kind_of_link_that_it_names(tmp_path):
    def replies(source, destination):
        """Return the kernel's count of replies to 150 pings, since ping may exit before the last come."""
        net.run(source, f"ping -c 150 -i 0.002 -l 30 -W 0.4 {destination}; sleep 0.5")
        return int(net.run(source, "nstat -asz IcmpInEchoReps").stdout.split()[2])

    scenario = ring(emulation={"routing": "static", "loss": {"ground_percent": 30}})
    with spacenet.emulate(scenario, out=tmp_path) as net:
        path = net.status()["flows"][0]["path"]
        with timing():
            assert replies(path[0], f"sat-{path[1]}") == 150
        assert 45 <= replies("west", f"sat-{path[0]}") <= 102
