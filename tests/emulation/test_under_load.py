"""These tests load and break networks, and compare the results with theory."""

import math
import signal
import statistics
import time
from collections import defaultdict

import pytest

import spacenet
from tests.emulation.rig import (
    TCP_SHARE,
    Emulation,
    column,
    emulated,
    eventually,
    one_satellite,
    ring,
    saved,
)
from tests.emulation.timing import stolen_s, timing
from tests.support import events_of, rows, summary_of

pytestmark = pytest.mark.packets


@pytest.mark.alone
def test_cubic_fills_a_buffer_that_bbr_leaves_empty_and_the_queue_can_be_seen(tmp_path):
    transfers = [
        {"at": 0, "duration": 5, "congestion": "cubic"},
        {"at": 6, "duration": 4, "congestion": "bbr"},
    ]
    measure = {"ping": {"interval": "50ms"}, "iperf": transfers}
    scenario = saved(tmp_path, one_satellite(11, measure, max_rate_mbps=10, queue="100ms"))
    with Emulation(scenario, out := tmp_path / "run") as emulation:
        emulation.ready()
        eventually(lambda: len(rows(out / "iperf.csv")) >= 2)
        status = emulation.status()
        printed = emulation.verb("status").stdout
        assert emulation.finish() == 0
    assert "west -> " in printed
    assert "segments sent again" in emulation.stdout
    base_ms = column(out, "ping.csv", "predicted_rtt_ms")[0]
    first_link = {"from": "west"}
    with timing():
        # If the relay stalls while the buffer overflows, the run rightly counts those drops as its own.
        assert "in queues" in printed
        assert (
            0.7 * (base_ms + 100) < statistics.median(column(out, "ping.csv", "rtt_ms", 2, 5)) < base_ms + 102
        )
        assert statistics.median(column(out, "ping.csv", "rtt_ms", 8, 10)) < base_ms + 25
        assert 60 < statistics.median(column(out, "traffic.csv", "queue_ms", 2, 5.5, **first_link)) <= 100
        assert column(out, "traffic.csv", "mbps", 2, 5.5, **first_link) == pytest.approx([10] * 4, rel=0.03)
        assert sum(column(out, "traffic.csv", "dropped", 0, 6, **first_link)) > 0
        assert set(column(out, "traffic.csv", "dropped", 8, 11)) == {0}
        assert max(status["traffic"], key=lambda link: link["queue_ms"])["from"] == "west"


@pytest.mark.alone
@pytest.mark.parametrize("congestion", ["cubic", pytest.param("bbr", marks=pytest.mark.long)])
def test_a_buffer_of_one_millisecond_still_carries_most_of_the_rate(tmp_path, congestion):
    measure = {"ping": None, "iperf": {"at": 0, "duration": 7, "congestion": congestion}}
    with spacenet.emulate(one_satellite(8, measure, max_rate_mbps=100, queue="1ms"), out=tmp_path) as net:
        stolen_before_s = stolen_s()
        net.wait()
        stolen_share = (stolen_s() - stolen_before_s) / 8
    # Any stall of a millisecond overflows this buffer, so a hypervisor that takes a tenth lowers the bar.
    least_mbps = 50 if stolen_share >= 0.1 else 85
    with timing():
        assert max(column(tmp_path, "iperf.csv", "mbps")) >= least_mbps


@pytest.mark.long
@pytest.mark.alone
def test_three_flows_share_a_link_fairly(tmp_path):
    measure = {"ping": None, "iperf": {"at": 0, "duration": 8, "congestion": "reno"}}
    scenario = one_satellite(9, measure, max_rate_mbps=12, queue="20ms", loss={"ground_percent": 0.2})
    scenario["stations"] |= dict.fromkeys(("twin", "triplet"), scenario["stations"]["west"])
    scenario["flows"] = [[name, "east"] for name in ("west", "twin", "triplet")]
    emulated(scenario, tmp_path)
    by_second = defaultdict(dict)
    for row in rows(tmp_path / "iperf.csv"):
        by_second[math.floor(float(row["time_s"]))][row["source"]] = float(row["mbps"])
    # A flow whose SYN is lost starts and ends a second late, so only the seconds that all three share count.
    shared = [by_source for by_source in by_second.values() if len(by_source) == 3]
    assert len(shared) >= 5
    rates_mbps = [statistics.mean(second[source] for second in shared) for source, _ in scenario["flows"]]
    jains_index = sum(rates_mbps) ** 2 / (3 * sum(mbps**2 for mbps in rates_mbps))
    with timing():
        assert sum(rates_mbps) == pytest.approx(12 * TCP_SHARE, rel=0.07)
        assert jains_index > 0.9


@pytest.mark.long
@pytest.mark.alone
def test_reno_under_random_loss_follows_mathiss_formula_and_the_cpu_is_not_blamed(tmp_path):
    iperf = {"at": 0, "duration": 8, "congestion": "reno", "streams": 4}
    busy_loops = [
        {"at": 0, "on": name, "run": "nice -n 19 sh -c 'while :; do :; done'"} for name in ("west", "east")
    ]
    emulation = {"routing": "static", "max_rate_mbps": 100, "loss": {"ground_percent": 0.5}}
    measure = {"ping": {"interval": "10ms"}, "iperf": iperf}
    scenario = ring(east_lon=1, duration=9, emulation=emulation, measure=measure, events=busy_loops)
    stolen_before_s = stolen_s()
    summary = emulated(scenario, tmp_path)
    was_time_stolen = stolen_s() > stolen_before_s
    ping = summary["flows"][0]["ping"]
    (transfer,) = summary["flows"][0]["iperf"]
    rtt_s = ping["median_predicted_rtt_ms"] / 1000
    loss_share = 1 - 0.995**2
    mathis_mbps = 4 * 1448 * 8 / rtt_s * math.sqrt(1.5 / loss_share) / 1e6
    assert transfer["predicted_mbps"] == pytest.approx(mathis_mbps, rel=0.25)
    assert ping["predicted_lost"] == pytest.approx(900 * (1 - 0.995**4), abs=0.01)
    with timing():
        assert statistics.mean(column(tmp_path, "iperf.csv", "mbps", 1)) == pytest.approx(
            mathis_mbps, rel=0.25
        )
        # The run may blame only the hypervisor, and only if the kernel agrees that time was stolen.
        blames = [event["detail"] for event in events_of(tmp_path, "cpu-limited")]
        assert all("hypervisor" in blame and was_time_stolen for blame in blames)


@pytest.mark.alone
def test_udp_does_not_back_off_for_tcp(tmp_path):
    udp = {"protocol": "udp", "rate_mbps": 8.5, "flows": [["twin", "east"]]}
    transfers = [{"at": 0, "duration": 4, **more} for more in ({"flows": [["west", "east"]]}, udp)]
    scenario = one_satellite(5, {"ping": None, "iperf": transfers}, max_rate_mbps=10)
    scenario["stations"]["twin"] = scenario["stations"]["west"]
    scenario["flows"] = [["west", "east"], ["twin", "east"]]
    tcp, udp = (flow["iperf"][0] for flow in emulated(scenario, tmp_path)["flows"])
    assert (tcp["predicted_mbps"], udp["predicted_mbps"]) == pytest.approx(
        (10 - 8.5 * 1514 / 1472, 8.5), abs=0.001
    )
    with timing():
        assert udp["mbps"] == pytest.approx(8.5, rel=0.05)
        # In its first second TCP has the link to itself, then overshoots.
        tcp_mbps = statistics.mean(column(tmp_path, "iperf.csv", "mbps", 1, source="west"))
        assert tcp_mbps == pytest.approx(1.25, abs=0.4)


@pytest.mark.long
@pytest.mark.alone
def test_replies_that_wait_seconds_in_a_buffer_are_not_lost(tmp_path):
    measure = {"iperf": {"at": 0, "duration": 4, "protocol": "udp", "rate_mbps": 3}}
    summary = emulated(one_satellite(4, measure, max_rate_mbps=2, queue="3s"), tmp_path)
    flow = summary["flows"][0]
    last_ms = column(tmp_path, "ping.csv", "rtt_ms")[-1]
    with timing():
        assert (flow["ping"]["sent"], flow["ping"]["lost"], flow["iperf"][0]["datagrams_lost"]) == (20, 0, 0)
        # The queue grows by what is offered beyond the rate.
        assert last_ms == pytest.approx(3800 * (3 * 1514 / 1472 / 2 - 1), rel=0.05)


@pytest.mark.long
@pytest.mark.alone
def test_transfers_outlive_an_outage_or_say_that_they_did_not_run(tmp_path):
    udp = {"protocol": "udp", "rate_mbps": 1, "direction": "reverse"}
    transfers = [
        {"at": 0, "duration": 7},
        {"at": 1, "duration": 6, **udp},
        {"at": 8, "duration": 1},
        {"at": 10},
    ]
    fade = {"weather": "west", "loss_db": 200}
    events = [{"at": 2, "for": 2, **fade}, {"at": 7.5, "for": 3.5, **fade}]
    scenario = saved(tmp_path, one_satellite(14, {"iperf": transfers}, events, max_rate_mbps=5))
    with Emulation(scenario, out := tmp_path / "run") as emulation:
        assert emulation.finish() == 0
    summary = summary_of(out)
    tcp, udp, missed, late = summary["flows"][0]["iperf"]
    statuses = [transfer["status"] for transfer in (tcp, udp, missed, late)]
    assert statuses == ["complete", "complete", "not-run", "cut-short"]
    assert missed["mbps"] is None
    assert "did not run" in emulation.stdout
    assert f"cut short after {late['duration_s']} of 10 s" in emulation.stdout
    ping = summary["flows"][0]["ping"]
    assert (ping["sent"], ping["predicted_lost"]) == (70, 27)
    with timing():
        assert column(out, "iperf.csv", "mbps", 6, 7, source="west")[0] > 4
        udp_mbps = column(out, "iperf.csv", "mbps", 0, 7, source="east")
        assert udp_mbps == pytest.approx([1, 0, 0, 1, 1, 1], abs=0.05)
        assert udp["datagrams_lost"] == pytest.approx(2 / 6 * udp["datagrams_sent"], abs=5)
        assert ping["lost"] == pytest.approx(27, abs=3)


@pytest.mark.alone
def test_a_satellite_can_be_a_flows_end(tmp_path):
    scenario = one_satellite(3, {"iperf": {"at": 0, "duration": 2, "direction": "both"}}, max_rate_mbps=5)
    flow = emulated({**scenario, "flows": [["5", "west"]]}, tmp_path)["flows"][0]
    assert flow["ping"]["lost_with_path"] < flow["ping"]["sent"] == 15
    assert [transfer["source"] for transfer in flow["iperf"]] == ["5", "west"]
    with timing():
        assert min(transfer["mbps"] for transfer in flow["iperf"]) > 3


@pytest.mark.long
@pytest.mark.alone
def test_a_users_qdisc_becomes_the_buffer_and_is_left_alone(tmp_path):
    measure = {"iperf": {"at": 2, "duration": 3, "protocol": "udp", "rate_mbps": 4}}
    scenario = one_satellite(
        5, measure, [{"at": 3, "weather": "west", "loss_db": 64}], max_rate_mbps=2, queue="1s"
    )
    with spacenet.emulate(scenario, out=tmp_path) as net:
        device = f"to-{net.status()['flows'][0]['path'][0]}"
        net.run("west", f"tc qdisc replace dev {device} parent 1:10 handle 20: pfifo limit 10")
        net.run("east", f"tc qdisc replace dev {device} root handle 5: tbf rate 1gbit burst 1mb limit 1mb")
        net.wait(4.5)
        west_qdiscs, east_qdiscs = [
            net.run(name, f"tc qdisc show dev {device}").stdout for name in ("west", "east")
        ]
        net.wait()
    assert "pfifo 20: parent 1:10 limit 10p" in west_qdiscs
    assert "tbf 5: root" in east_qdiscs
    assert net.summary["complete"]
    rates_mbps = column(tmp_path, "traffic.csv", "rate_mbps", 3, **{"from": "west"})
    assert rates_mbps[1] < 1.5
    with timing():
        assert column(tmp_path, "iperf.csv", "mbps")[::2] == pytest.approx([2, rates_mbps[1]], rel=0.15)
        assert max(column(tmp_path, "traffic.csv", "queue_ms", 0, 3.5)) <= 11 * 1514 / min(rates_mbps) / 125
        assert net.summary["emulation"]["drops"]["queue"] > 300


@pytest.mark.alone
def test_a_stalled_relay_owns_up_to_its_drops(tmp_path):
    measure = {"iperf": {"at": 0, "duration": 3, "protocol": "udp", "rate_mbps": 5}}
    scenario = saved(tmp_path, one_satellite(3, measure, max_rate_mbps=10, shaper="relay"))
    with Emulation(scenario, out := tmp_path / "run") as emulation:
        emulation.ready()
        time.sleep(1)
        emulation.stall_relay(0.4)
        assert emulation.finish() == 0
    summary = summary_of(out)
    drops = summary["emulation"]["drops"]
    (transfer,) = summary["flows"][0]["iperf"]
    assert drops["queue"] == sum(column(out, "traffic.csv", "dropped"))
    assert sum(drops.values()) == transfer["datagrams_lost"] + summary["flows"][0]["ping"]["lost"]
    # If the sender's core is withheld too, the sender makes a burst that truly overflows the buffer.
    with timing():
        assert sum(drops.values()) == drops["emulator"] > 50
        assert transfer["cpu_limited"]


@pytest.mark.alone
def test_a_controller_that_falls_behind_skips_steps_and_keeps_to_the_clock(tmp_path):
    scenario = {
        **one_satellite(3, {"iperf": None}, [{"at": 1.3, "fail": "west", "for": 0.1}]),
        "step": "10ms",
    }
    with Emulation(saved(tmp_path, scenario), out := tmp_path / "run") as emulation:
        emulation.ready()
        time.sleep(0.8)
        emulation.process.send_signal(signal.SIGSTOP)
        time.sleep(1)
        emulation.process.send_signal(signal.SIGCONT)
        assert emulation.finish() == 0
    record = summary_of(out)["emulation"]
    late_events = events_of(out, "late-step")
    assert record["skipped_steps"] == sum(event.get("skipped", False) for event in late_events) >= 90
    assert record["late_steps"] == len(late_events)
    assert [event["time_s"] for kind in ("fault", "restore") for event in events_of(out, kind)] == [1.3, 1.4]
    assert "skipped to keep to the clock" in emulation.stderr
    assert len(rows(out / "ping.csv")) == 15
    with timing():
        assert record["late_steps"] < 200


def test_the_run_says_when_injected_faults_leave_the_corridor_without_the_best_path(tmp_path):
    scenario = spacenet.load_scenario(
        "s4", {"emulation.routing": "static", "measure.iperf": None, "duration": 20}
    )
    with spacenet.emulate(scenario, out=tmp_path) as net:
        net.fail(net.status()["flows"][0]["path"][0])
        assert not events_of(tmp_path, "longer-path")
        while path := net.status()["flows"][0]["path"]:
            net.fail(path[len(path) // 2])
    event = events_of(tmp_path, "longer-path")[0]
    faults = [
        {"at": 0, "fail": fault["target"]}
        for fault in events_of(tmp_path, "fault")
        if fault["time_s"] <= event["time_s"]
    ]
    best_flow = spacenet.plan(spacenet.load_scenario("s4", {"duration": 1, "events": faults})).summary[
        "flows"
    ][0]
    assert event["best_ms"] == pytest.approx(best_flow["one_way_ms"], abs=0.1)
    assert event["live_ms"] is None or event["live_ms"] > event["best_ms"]
    assert "where the whole constellation has" in " ".join(net.summary["warnings"])
