"""Loaded and broken networks, against theory and the kernel's own counts."""

import json
import math
import os
import random
import signal
import statistics
import subprocess
import time
from collections import Counter
from pathlib import Path

import pytest

import spacenet
from spacenet.emulation.kernel.namespaces import in_network
from tests.emulation.rig import Emulation, eventually, marked_processes, ring, saved
from tests.support import events_of, rows, summary_of

pytestmark = pytest.mark.usefixtures("root")

TCP_SHARE = 1448 / 1514


def short_path(duration, measure, events=(), **emulation):
    """Two stations under one satellite, about 4 ms apart there and back."""
    emulation = {"routing": "static", **emulation}
    return ring(60, 0.1, 300, duration=duration, measure=measure, emulation=emulation, events=list(events))


def emulated(scenario, out):
    with spacenet.emulate(scenario, out=out) as net:
        net.wait()
    return net.summary


def column(folder, table, name, start_s=0, end_s=math.inf, **equal):
    chosen = [row for row in rows(folder / table) if equal.items() <= row.items()]
    return [float(row[name]) for row in chosen if row[name] and start_s <= float(row["time_s"]) < end_s]


def test_cubic_fills_a_buffer_that_bbr_leaves_empty_and_the_queue_can_be_seen(tmp_path):
    tests = [{"at": 0, "duration": 5, "congestion": "cubic"}, {"at": 6, "duration": 4, "congestion": "bbr"}]
    measure = {"ping": {"interval": "50ms"}, "iperf": tests}
    scenario = saved(tmp_path, short_path(11, measure, max_rate_mbps=10, queue="100ms"))
    with Emulation(scenario, out := tmp_path / "run") as emulation:
        emulation.ready()
        eventually(lambda: len(rows(out / "iperf.csv")) >= 2)
        live, printed = emulation.status(), emulation.verb("status").stdout
        assert emulation.finish() == 0
    base_ms = column(out, "ping.csv", "predicted_rtt_ms")[0]
    assert 0.7 * (base_ms + 100) < statistics.median(column(out, "ping.csv", "rtt_ms", 2, 5)) < base_ms + 102
    assert statistics.median(column(out, "ping.csv", "rtt_ms", 8, 10)) < base_ms + 25
    first_link = {"from": "west"}
    assert 60 < statistics.median(column(out, "traffic.csv", "queue_ms", 2, 5.5, **first_link)) <= 100
    assert column(out, "traffic.csv", "mbps", 2, 5.5, **first_link) == pytest.approx([10] * 4, rel=0.03)
    assert sum(column(out, "traffic.csv", "dropped", 0, 6, **first_link)) > 0
    assert sum(column(out, "traffic.csv", "dropped", 8, 11)) == 0
    assert max(live["traffic"], key=lambda link: link["queue_ms"])["from"] == "west"
    assert "west -> " in printed
    assert "at full buffers" in printed
    assert "segments sent again" in emulation.stdout


@pytest.mark.parametrize("congestion", ["cubic", "bbr"])
def test_a_buffer_of_one_millisecond_still_carries_most_of_the_rate(tmp_path, congestion):
    measure = {"ping": None, "iperf": {"at": 0, "duration": 7, "congestion": congestion}}
    summary = emulated(short_path(8, measure, max_rate_mbps=100, queue="1ms"), tmp_path)
    assert max(column(tmp_path, "iperf.csv", "mbps")) >= 85 or summary["emulation"]["cpu_limited"]
    assert max(column(tmp_path, "iperf.csv", "mbps")) >= 50


def test_three_flows_share_a_link_fairly(tmp_path):
    measure = {"ping": None, "iperf": {"at": 0, "duration": 8, "congestion": "reno"}}
    scenario = short_path(9, measure, max_rate_mbps=12, queue="20ms", loss={"ground_percent": 0.2})
    scenario["stations"] |= dict.fromkeys(("twin", "triplet"), scenario["stations"]["west"])
    scenario["flows"] = [[name, "east"] for name in ("west", "twin", "triplet")]
    mbps = [flow["iperf"][0]["mbps"] for flow in emulated(scenario, tmp_path)["flows"]]
    assert sum(mbps) == pytest.approx(12 * TCP_SHARE, rel=0.07)
    assert sum(mbps) ** 2 / (3 * sum(one**2 for one in mbps)) > 0.9  # Jain's index


def test_reno_under_random_loss_follows_mathiss_formula_and_the_cpu_is_not_blamed(tmp_path):
    iperf = {"at": 0, "duration": 8, "congestion": "reno", "streams": 4}
    busy = [
        {"at": 0, "on": name, "run": "nice -n 19 sh -c 'while :; do :; done'"} for name in ("west", "east")
    ]
    emulation = {"routing": "static", "max_rate_mbps": 100, "loss": {"ground_percent": 0.5}}
    measure = {"ping": {"interval": "10ms"}, "iperf": iperf}
    summary = emulated(
        ring(east_lon=1, duration=9, emulation=emulation, measure=measure, events=busy), tmp_path
    )
    ping, (transfer,) = summary["flows"][0]["ping"], summary["flows"][0]["iperf"]
    rtt_s, loss = ping["median_predicted_rtt_ms"] / 1000, 1 - 0.995**2
    mathis_mbps = 4 * 1448 * 8 / rtt_s * math.sqrt(1.5 / loss) / 1e6
    assert statistics.mean(column(tmp_path, "iperf.csv", "mbps", 1)) == pytest.approx(mathis_mbps, rel=0.25)
    assert transfer["predicted_mbps"] == pytest.approx(mathis_mbps, rel=0.25)
    assert ping["predicted_lost"] == pytest.approx(900 * (1 - 0.995**4), abs=0.01)
    assert all("hypervisor" in event["detail"] for event in events_of(tmp_path, "cpu-limited"))


def test_udp_does_not_back_off_for_tcp(tmp_path):
    udp = {"protocol": "udp", "rate_mbps": 8.5, "flows": [["twin", "east"]]}
    tests = [{"at": 0, "duration": 4, **more} for more in ({"flows": [["west", "east"]]}, udp)]
    scenario = short_path(5, {"ping": None, "iperf": tests}, max_rate_mbps=10)
    scenario["stations"]["twin"] = scenario["stations"]["west"]
    scenario["flows"] = [["west", "east"], ["twin", "east"]]
    tcp, udp = (flow["iperf"][0] for flow in emulated(scenario, tmp_path)["flows"])
    assert (tcp["predicted_mbps"], udp["predicted_mbps"]) == pytest.approx(
        (10 - 8.5 * 1514 / 1472, 8.5), abs=0.001
    )
    assert udp["mbps"] == pytest.approx(8.5, rel=0.05)
    # In its first second TCP has the link to itself, then overshoots.
    assert statistics.mean(column(tmp_path, "iperf.csv", "mbps", 1, source="west")) == pytest.approx(
        1.25, abs=0.4
    )


def test_replies_that_wait_seconds_in_a_buffer_are_not_lost(tmp_path):
    measure = {"iperf": {"at": 0, "duration": 4, "protocol": "udp", "rate_mbps": 3}}
    summary = emulated(short_path(4, measure, max_rate_mbps=2, queue="3s"), tmp_path)
    flow, last_ms = summary["flows"][0], column(tmp_path, "ping.csv", "rtt_ms")[-1]
    assert (flow["ping"]["sent"], flow["ping"]["lost"], flow["iperf"][0]["datagrams_lost"]) == (20, 0, 0)
    # The queue grows by what is offered beyond the rate.
    assert last_ms == pytest.approx(3800 * (3 * 1514 / 1472 / 2 - 1), rel=0.05)


def test_transfers_outlive_an_outage_or_say_that_they_did_not_run(tmp_path):
    udp = {"protocol": "udp", "rate_mbps": 1, "direction": "reverse"}
    tests = [{"at": 0, "duration": 7}, {"at": 1, "duration": 6, **udp}, {"at": 8, "duration": 1}, {"at": 10}]
    fade = {"weather": "west", "loss_db": 200}
    events = [{"at": 2, "for": 2, **fade}, {"at": 7.5, "for": 3.5, **fade}]
    scenario = saved(tmp_path, short_path(14, {"iperf": tests}, events, max_rate_mbps=5))
    with Emulation(scenario, out := tmp_path / "run") as emulation:
        assert emulation.finish() == 0
    summary = summary_of(out)
    tcp, udp, missed, late = summary["flows"][0]["iperf"]
    assert [one["status"] for one in (tcp, udp, missed, late)] == [
        "complete",
        "complete",
        "not-run",
        "cut-short",
    ]
    assert column(out, "iperf.csv", "mbps", 6, 7, source="west")[0] > 4
    assert column(out, "iperf.csv", "mbps", 0, 7, source="east") == pytest.approx(
        [1, 0, 0, 1, 1, 1], abs=0.05
    )
    assert udp["datagrams_lost"] == pytest.approx(2 / 6 * udp["datagrams_sent"], abs=5)
    assert missed["mbps"] is None
    assert "did not run" in emulation.stdout
    assert f"cut short after {late['duration_s']} of 10 s" in emulation.stdout
    ping = summary["flows"][0]["ping"]
    assert (ping["sent"], ping["predicted_lost"]) == (70, 27)
    assert ping["lost"] == pytest.approx(27, abs=3)


def test_a_satellite_can_be_a_flows_end(tmp_path):
    scenario = short_path(3, {"iperf": {"at": 0, "duration": 2, "direction": "both"}}, max_rate_mbps=5)
    flow = emulated({**scenario, "flows": [["5", "west"]]}, tmp_path)["flows"][0]
    assert flow["ping"]["lost_with_path"] < flow["ping"]["sent"] == 15
    assert [(one["source"], one["mbps"] > 3) for one in flow["iperf"]] == [("5", True), ("west", True)]


def test_a_users_qdisc_becomes_the_buffer_and_is_left_alone(tmp_path):
    measure = {"iperf": {"at": 2, "duration": 3, "protocol": "udp", "rate_mbps": 4}}
    scenario = short_path(
        5, measure, [{"at": 3, "weather": "west", "loss_db": 64}], max_rate_mbps=2, queue="1s"
    )
    with spacenet.emulate(scenario, out=tmp_path) as net:
        device = f"to-{net.status()['flows'][0]['path'][0]}"
        net.run("west", f"tc qdisc replace dev {device} parent 1:10 handle 20: pfifo limit 10")
        net.run("east", f"tc qdisc replace dev {device} root handle 5: tbf rate 1gbit burst 1mb limit 1mb")
        net.wait(4.5)
        shown = [net.run(name, f"tc qdisc show dev {device}").stdout for name in ("west", "east")]
        net.wait()
    assert "pfifo 20: parent 1:10 limit 10p" in shown[0]
    assert "tbf 5: root" in shown[1]
    assert net.summary["complete"]
    rates_mbps = column(tmp_path, "traffic.csv", "rate_mbps", 3, **{"from": "west"})
    assert rates_mbps[1] < 1.5
    assert column(tmp_path, "iperf.csv", "mbps")[::2] == pytest.approx([2, rates_mbps[1]], rel=0.15)
    assert max(column(tmp_path, "traffic.csv", "queue_ms", 0, 3.5)) <= 11 * 1514 / min(rates_mbps) / 125
    assert net.summary["emulation"]["drops"]["queue"] > 300


def test_a_stalled_relay_owns_up_to_its_drops(tmp_path):
    measure = {"iperf": {"at": 0, "duration": 3, "protocol": "udp", "rate_mbps": 5}}
    scenario = saved(tmp_path, short_path(3, measure, max_rate_mbps=10, shaper="relay"))
    with Emulation(scenario, out := tmp_path / "run") as emulation:
        emulation.ready()
        (relay,) = [
            pid for pid in marked_processes(emulation.mark) if os.sched_getscheduler(pid) == os.SCHED_FIFO
        ]
        time.sleep(1)
        os.kill(relay, signal.SIGSTOP)
        time.sleep(0.4)
        os.kill(relay, signal.SIGCONT)
        assert emulation.finish() == 0
    summary = summary_of(out)
    drops, (transfer,) = summary["emulation"]["drops"], summary["flows"][0]["iperf"]
    assert drops["queue"] == sum(column(out, "traffic.csv", "dropped")) == 0
    assert drops["emulator"] == transfer["datagrams_lost"] + summary["flows"][0]["ping"]["lost"] > 50
    assert transfer["cpu_limited"]


def test_a_controller_that_falls_behind_skips_steps_and_keeps_to_the_clock(tmp_path):
    scenario = {**short_path(3, {"iperf": None}, [{"at": 1.3, "fail": "west", "for": 0.1}]), "step": "10ms"}
    with Emulation(saved(tmp_path, scenario), out := tmp_path / "run") as emulation:
        emulation.ready()
        time.sleep(0.8)
        emulation.process.send_signal(signal.SIGSTOP)
        time.sleep(1)
        emulation.process.send_signal(signal.SIGCONT)
        assert emulation.finish() == 0
    run, late = summary_of(out)["emulation"], events_of(out, "late-step")
    assert run["skipped_steps"] == sum(event.get("skipped", False) for event in late) >= 90
    assert run["late_steps"] == len(late) < 200
    assert [event["time_s"] for kind in ("fault", "restore") for event in events_of(out, kind)] == [1.3, 1.4]
    assert "skipped to keep to the clock" in emulation.stderr
    assert len(rows(out / "ping.csv")) == 15


def test_the_run_says_when_typed_faults_leave_the_corridor_without_the_best_path(tmp_path):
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
        {"at": 0, "fail": one["target"]}
        for one in events_of(tmp_path, "fault")
        if one["time_s"] <= event["time_s"]
    ]
    whole = spacenet.plan(spacenet.load_scenario("s4", {"duration": 1, "events": faults})).summary["flows"][0]
    assert event["best_ms"] == pytest.approx(whole["one_way_ms"], abs=0.1)
    assert event["live_ms"] is None or event["live_ms"] > event["best_ms"]
    assert "where the whole constellation has" in " ".join(net.summary["warnings"])


@pytest.mark.parametrize("seed", range(8))
def test_every_packet_of_a_random_scenario_is_counted_once(tmp_path, seed):
    chance = random.Random(seed)
    rate_mbps, interval_s = 10 ** chance.uniform(-1.5, 1.3), round(10 ** chance.uniform(-2.3, -0.3), 3)
    buffer = chance.choice(
        [{"queue": chance.choice([0.001, 0.05, 0.3])}, {"queue_packets": 5}, {"queue_bytes": 6000}]
    )
    emulation = {
        "routing": chance.choice(["static", "ospf"]),
        "max_rate_mbps": rate_mbps,
        "loss": {"ground_percent": chance.choice([0, 3]), "isl_percent": chance.choice([0, 1])},
        "queue_discipline": chance.choice(["drop-tail", "drop-front"]),
        "mtu": chance.choice([576, 1500]),
        **buffer,
    }
    udp = {"at": 0.5, "duration": 2, "protocol": "udp", "rate_mbps": rate_mbps * chance.uniform(0.3, 2)}
    path = spacenet.plan(ring(duration=1)).path("west", "east")
    fault = {"fail": chance.choice(["west", "east", *path]), "silent": chance.random() < 0.5}
    events = [{"at": round(chance.uniform(0.2, 2), 2), "for": round(chance.uniform(0.1, 1), 2), **fault}]
    measure = {"ping": {"interval": interval_s}, "iperf": {**udp, "direction": "both"}}
    with spacenet.emulate(
        ring(duration=3, emulation=emulation, measure=measure, events=events), out=tmp_path
    ) as net:
        net.wait()
        icmp = icmp_counts(net)
    flow, probes = net.summary["flows"][0], rows(tmp_path / "ping.csv")
    assert len(probes) == flow["ping"]["sent"] == math.ceil(3 / interval_s - 1e-9)
    assert all(abs(float(row["time_s"]) - due * interval_s) < 0.1 for due, row in enumerate(probes))
    assert sum(bool(row["rtt_ms"]) for row in probes) == icmp["InEchoReps"]
    assert [one["status"] for one in flow["iperf"]] == ["complete"] * 2
    drops = net.summary["emulation"]["drops"]
    assert sum(drops.values()) == packets_lost(flow, icmp)
    assert sum(column(tmp_path, "traffic.csv", "dropped")) == drops["queue"] + drops["random"] + drops["down"]


def counts_drops_with_no_carrier():
    script = """
        ip link add near type veth peer name far && ip link set near up && ip address add 10.9.0.1/24 dev near
        ping -c 1 -W 0.1 10.9.0.2 >/dev/null; ip -json -stats link show near
    """
    shown = subprocess.run(["unshare", "--net", "sh", "-c", script], capture_output=True, check=True).stdout
    return json.loads(shown)[0]["stats64"]["tx"]["dropped"] > 0


def test_packets_sent_just_as_a_carrier_goes_are_counted(tmp_path):
    if not counts_drops_with_no_carrier():
        pytest.skip("this kernel counts no drops at a device with no carrier")
    udp = {"at": 0.2, "duration": 2.5, "protocol": "udp", "rate_mbps": 60, "direction": "both"}
    events = [{"at": 0.5 + 0.4 * number, "for": 0.2, "fail": "east"} for number in range(5)]
    emulation = {"routing": "static", "max_rate_mbps": 100}
    scenario = ring(duration=3, emulation=emulation, measure={"iperf": udp}, events=events)
    with spacenet.emulate(scenario, out=tmp_path) as net:
        net.wait()
        icmp = icmp_counts(net)
    drops = net.summary["emulation"]["drops"]
    assert drops["down"] > 0
    assert sum(drops.values()) == packets_lost(net.summary["flows"][0], icmp)


def packets_lost(flow, icmp):
    # Nodes answer some of what they drop, and those answers can be dropped too.
    errors_lost = sum(icmp[f"Out{kind}"] - icmp[f"In{kind}"] for kind in ("DestUnreachs", "TimeExcds"))
    return flow["ping"]["lost"] + sum(one["datagrams_lost"] for one in flow["iperf"]) + errors_lost


def icmp_counts(net):
    """The kernel's, over all nodes. Read from outside, since a run that has ended starts no more programs."""
    machine, counts = net._control._context.machine, Counter()
    for node in net._control.specs:
        with open(machine.entry(node).namespace_files[0]) as file, in_network(file.fileno()):
            lines = Path("/proc/thread-self/net/snmp").read_text().splitlines()
        names, values = (line.split()[1:] for line in lines if line.startswith("Icmp:"))
        counts.update(dict(zip(names, map(int, values), strict=True)))
    return counts
