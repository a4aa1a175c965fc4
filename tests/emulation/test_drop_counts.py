"""These tests check that every lost packet is counted once, against the counts of its two ends."""

import json
import math
import random
import subprocess
import uuid
from collections import Counter
from pathlib import Path

import pytest

import spacenet
from tests.emulation.rig import (
    column,
    marked_processes,
    mininet_shells,
    ring,
)
from tests.emulation.timing import timing
from tests.support import rows

pytestmark = pytest.mark.packets


@pytest.mark.alone
@pytest.mark.parametrize(
    "seed", [0, 1, *(pytest.param(seed, marks=pytest.mark.long) for seed in range(2, 8))]
)
def test_every_packet_of_a_random_scenario_is_counted_once(tmp_path, seed, icmp_counts):
    rng = random.Random(seed)
    rate_mbps = 10 ** rng.uniform(-1.5, 1.3)
    interval_s = round(10 ** rng.uniform(-2.3, -0.3), 3)
    buffer = rng.choice(
        [{"queue": rng.choice([0.001, 0.05, 0.3])}, {"queue_packets": 5}, {"queue_bytes": 6000}]
    )
    emulation = {
        "routing": rng.choice(["static", "ospf"]),
        "max_rate_mbps": rate_mbps,
        "loss": {"ground_percent": rng.choice([0, 3]), "isl_percent": rng.choice([0, 1])},
        "queue_discipline": rng.choice(["drop-tail", "drop-front"]),
        "mtu": rng.choice([576, 1500]),
        **buffer,
    }
    udp = {"at": 0.5, "duration": 2, "protocol": "udp", "rate_mbps": rate_mbps * rng.uniform(0.3, 2)}
    path = spacenet.plan(ring(duration=1)).path("west", "east")
    fault = {"fail": rng.choice(["west", "east", *path]), "silent": rng.random() < 0.5}
    events = [{"at": round(rng.uniform(0.2, 2), 2), "for": round(rng.uniform(0.1, 1), 2), **fault}]
    measure = {"ping": {"interval": interval_s}, "iperf": {**udp, "direction": "both"}}
    scenario = ring(duration=3, emulation=emulation, measure=measure, events=events)
    with spacenet.emulate(scenario, out=tmp_path) as net:
        net.wait()
        icmp = icmp_counts(net)
    flow = net.summary["flows"][0]
    probes = rows(tmp_path / "ping.csv")
    assert len(probes) == flow["ping"]["sent"] == math.ceil(3 / interval_s - 1e-9)
    assert sum(bool(row["rtt_ms"]) for row in probes) == icmp["InEchoReps"]
    assert [transfer["status"] for transfer in flow["iperf"]] == ["complete"] * 2
    drops = net.summary["emulation"]["drops"]
    assert sum(drops.values()) == packets_lost(flow, icmp)
    assert sum(column(tmp_path, "traffic.csv", "dropped")) == drops["queue"] + drops["random"] + drops["down"]
    with timing():
        assert all(abs(float(row["time_s"]) - number * interval_s) < 0.1 for number, row in enumerate(probes))


def counts_drops_with_no_carrier():
    """Return whether this kernel counts the packets that it drops at a device with no carrier."""
    script = """
        ip link add near type veth peer name far && ip link set near up && ip address add 10.9.0.1/24 dev near
        ping -c 1 -W 0.1 10.9.0.2 >/dev/null; ip -json -stats link show near
    """
    devices = subprocess.run(["unshare", "--net", "sh", "-c", script], capture_output=True, check=True).stdout
    return json.loads(devices)[0]["stats64"]["tx"]["dropped"] > 0


@pytest.mark.alone
def test_packets_sent_just_as_a_carrier_goes_are_counted(tmp_path, icmp_counts):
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
    """Return how many packets never arrived, by the counts of their senders and receivers."""
    # Nodes answer some of what they drop, and those answers can be dropped too.
    errors_lost = sum(icmp[f"Out{kind}"] - icmp[f"In{kind}"] for kind in ("DestUnreachs", "TimeExcds"))
    return flow["ping"]["lost"] + sum(transfer["datagrams_lost"] for transfer in flow["iperf"]) + errors_lost


@pytest.fixture
def icmp_counts(monkeypatch):
    """Return a function that adds up the kernel's ICMP counters over all nodes of this test's run.

    A run that has ended starts no more programs, so the counters are read through each node's shell.
    """
    monkeypatch.setenv("TEST_MARK", mark := uuid.uuid4().hex)

    def read(net):
        shells = mininet_shells(marked_processes(mark))
        assert len(shells) == net.summary["emulation"]["live_satellites"] + 2
        counts = Counter()
        for pid in shells:
            lines = Path(f"/proc/{pid}/net/snmp").read_text().splitlines()
            names, values = (line.split()[1:] for line in lines if line.startswith("Icmp:"))
            counts.update(dict(zip(names, map(int, values), strict=True)))
        return counts

    return read
