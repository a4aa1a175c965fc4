"""These tests send real packets through seeded loss, serialisation, CoDel and ECN, in whole runs."""

import re
import statistics
import subprocess
from pathlib import Path

import pytest

import spacenet
from tests.emulation.rig import (
    TCP_SHARE,
    column,
    emulated,
    excess_ms,
    least_error_ms,
    one_satellite,
    pinging,
    probes_between,
    received_ce_packets,
    ring,
)
from tests.emulation.timing import timing
from tests.support import rows

pytestmark = pytest.mark.packets

PROBES = 100
LONG = pytest.mark.long


def lost_probes(folder, **emulation):
    """Emulate a lossy ring, and return the numbers of the probes that it lost, with the run's seed."""
    loss = {"isl_percent": 3, "ground_percent": 3}
    settings = {"routing": "static", "shaper": "relay", "loss": loss, **emulation}
    summary = emulated(ring(duration=PROBES / 100, measure=pinging("10ms"), emulation=settings), folder)
    probes = rows(folder / "ping.csv")
    assert len(probes) == PROBES
    lost = {number for number, probe in enumerate(probes) if not probe["rtt_ms"]}
    with timing():
        assert len(lost) == summary["emulation"]["drops"]["random"] > 0
    return lost, summary["emulation"]["seed"]


@pytest.mark.alone
def test_the_seed_that_a_run_records_repeats_its_losses_in_two_workers_and_another_seed_does_not(tmp_path):
    lost, seed = lost_probes(tmp_path / "drawn")
    repeated = lost_probes(tmp_path / "repeated", seed=seed, workers=2)
    with timing():
        assert repeated == (lost, seed)
    assert lost_probes(tmp_path / "other", seed=seed + 1)[0] != lost


@LONG
@pytest.mark.alone
def test_a_seed_loses_the_same_probes_whatever_the_routers_send(tmp_path):
    static = lost_probes(tmp_path / "static", seed=0)
    quick = lost_probes(tmp_path / "quick", seed=0, routing="ospf", hello=1, dead=20)
    slow = lost_probes(tmp_path / "slow", seed=0, routing="ospf", hello=2, dead=40, workers=2)
    with timing():
        assert static == quick == slow


def starlink_home(**overrides):
    """Return the bundled dish under a shell that is quick to plan, for a time that has no slot's boundary."""
    keys = {"constellation": "starlink-1584", "start": "2024-12-18T18:00:13Z", "emulation.routing": "static"}
    return spacenet.load_scenario("starlink-home", keys | overrides)


def least_ping_ms(net, payload_bytes):
    printed = net.run("west", f"ping -n -c 8 -i 0.07 -s {payload_bytes} east").stdout
    return min(map(float, re.findall(r"time=([\d.]+)", printed)))


@pytest.mark.alone
@pytest.mark.parametrize(("ip", "header_bytes"), [("v4", 28), pytest.param("v6", 48, marks=LONG)])
def test_each_link_adds_a_packets_size_over_its_rate_and_the_prediction_knows(tmp_path, ip, header_bytes):
    scenario = one_satellite(3, pinging("50ms"), ip=ip, max_rate_mbps=1, serialisation=True)
    with spacenet.emulate(scenario, out=tmp_path) as net:
        net.wait(1.2)
        full_size_ms = least_ping_ms(net, 1500 - header_bytes)
    light_ms = 2 * column(tmp_path, "paths.csv", "one_way_ms")[0]
    probes = probes_between(tmp_path, 0, 1)
    # A round trip crosses four links, each of which sends 125 bytes in a millisecond.
    probe_ms = 4 * (14 + header_bytes + 56) / 125
    assert float(probes[0]["predicted_rtt_ms"]) == pytest.approx(light_ms + probe_ms, abs=0.005)
    with timing():
        assert full_size_ms == pytest.approx(light_ms + 4 * 1514 / 125, abs=0.5)
        assert least_error_ms(probes) < 0.2
        assert abs(statistics.median(excess_ms(probes))) < 0.5


@LONG
@pytest.mark.alone
def test_the_prediction_knows_a_slow_terminals_serialisation(tmp_path):
    rates = {"access.up_mbps": 0.2, "access.down_mbps": 0.4, "access.up_sigma": 0, "access.down_sigma": 0}
    keys = {"duration": 2, "emulation.serialisation": True, "measure.ping.interval": "50ms", **rates}
    emulated(starlink_home(**keys), tmp_path)
    probes = probes_between(tmp_path, 0, 2)
    # The plan's expectation leaves out the 3.9 ms that a probe takes to go up, and 2 ms to come down.
    added_ms = statistics.mean(column(tmp_path, "ping.csv", "predicted_rtt_ms")) - statistics.mean(
        column(tmp_path, "expected.csv", "rtt_ms")
    )
    with timing():
        assert added_ms == pytest.approx(98 / 25 + 98 / 50, abs=1)
        assert abs(statistics.median(excess_ms(probes))) < 0.5


def cubic(duration_s, **more):
    return {"ping": {"interval": "50ms"}, "iperf": {"at": 0, "duration": duration_s, **more}}


def median_wait_ms(folder, start_s, end_s):
    """Return how much longer than predicted the answered probes of an interval took, in the median."""
    answered = [probe for probe in probes_between(folder, start_s, end_s) if probe["rtt_ms"]]
    return statistics.median(excess_ms(answered))


@pytest.mark.alone
@pytest.mark.parametrize(
    ("discipline", "ecn", "most_wait_ms"),
    [
        ("codel", True, 15),
        pytest.param("codel", None, 15, marks=LONG),
        pytest.param("fq_codel", True, 3, marks=LONG),
        pytest.param("fq_codel", False, 3, marks=LONG),
    ],
)
def test_cubic_keeps_a_short_queue_behind_codel_which_marks_or_drops(tmp_path, discipline, ecn, most_wait_ms):
    """CUBIC would keep the buffer's 200 ms nearly full."""
    host_setting = Path("/proc/sys/net/ipv4/tcp_ecn").read_text()
    keys = {"max_rate_mbps": 10, "queue": "200ms", "queue_discipline": discipline, "ecn": ecn}
    with spacenet.emulate(
        one_satellite(5, {**cubic(4), "ping": {"interval": "200ms"}}, **keys), out=tmp_path
    ) as net:
        assert net.run("west", "cat /proc/sys/net/ipv4/tcp_ecn").stdout == ("1\n" if ecn else "2\n")
        assert Path("/proc/sys/net/ipv4/tcp_ecn").read_text() == host_setting
        # The receiver's counters go with the node, so they are read until the run ends.
        reader = net.popen(
            "east", "while nstat -asjz '*InCEPkts'; do sleep 0.1; done", stdout=subprocess.PIPE, text=True
        )
        net.wait()
    with reader:
        last_reading = [line for line in reader.stdout if line.endswith("\n")][-1]
    marked = net.summary["emulation"]["marked"]
    (transfer,) = net.summary["flows"][0]["iperf"]
    assert marked == sum(column(tmp_path, "traffic.csv", "marked"))
    assert (marked > 0) == bool(ecn)
    with timing():
        assert marked == received_ce_packets(last_reading)
        assert transfer["retransmits"] <= 2 if ecn else transfer["retransmits"] > 5
        assert median_wait_ms(tmp_path, 1.5, 4) < most_wait_ms
        assert statistics.median(column(tmp_path, "iperf.csv", "mbps")) > 0.9 * 10 * TCP_SHARE


@LONG
@pytest.mark.alone
@pytest.mark.parametrize(
    ("keys", "least_wait_ms", "most_wait_ms"),
    [
        ({}, 40, 110),
        ({"access.queue_discipline": "codel"}, -1, 20),
        ({"access.queue_discipline": "fq_codel"}, -1, 5),
        # At 10 Mbit/s, 50 full-size packets take 61 ms.
        ({"access.queue": None, "emulation.queue_packets": 50}, 15, 62),
    ],
    ids=["drop-front", "codel", "fq_codel", "queue_packets"],
)
def test_an_upload_queues_at_a_terminal_as_its_keys_say(tmp_path, keys, least_wait_ms, most_wait_ms):
    uplink = {"access.up_mbps": 10, "access.up_sigma": 0}
    emulated(starlink_home(duration=4, measure=cubic(4), **uplink, **keys), tmp_path)
    with timing():
        assert least_wait_ms < median_wait_ms(tmp_path, 1.5, 4) < most_wait_ms
        assert statistics.median(column(tmp_path, "iperf.csv", "mbps")) > 6
