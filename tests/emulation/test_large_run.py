"""These tests examine one run of over 2,500 nodes, the size at which the emulator starts to economise.

Such a run is shared among workers, its nodes keep no shell, and only the nodes that routes lead to have htb.
"""

import contextlib
import json
import os
import statistics
from pathlib import Path
from types import SimpleNamespace

import pytest

from tests.emulation.rig import (
    Emulation,
    eventually,
    excess_ms,
    host_state,
    mininet_shells,
    probes_between,
    saved,
)
from tests.emulation.timing import timing
from tests.support import rows, summary_of

pytestmark = [pytest.mark.packets, pytest.mark.long, pytest.mark.alone]

SATELLITES = 2520
NAMED_SATELLITE = 1300
FLOOD = {"at": 3, "duration": 2, "protocol": "udp", "rate_mbps": 8}
SCENARIO = {
    "constellation": {
        "shells": [{"satellites": SATELLITES, "planes": 60, "altitude_km": 550, "inclination_deg": 53}]
    },
    "stations": {"west": {"lat": 37.8, "lon": -122.4}, "east": {"lat": 40.7, "lon": -73.9}},
    "topology": {"algorithm": "plus-grid", "horizon": "0s"},
    "duration": 60,
    "emulation": {"routing": "static", "nodes": "all", "include": [NAMED_SATELLITE], "max_rate_mbps": 5},
    "measure": {"ping": {"interval": "20ms"}, "iperf": FLOOD},
}


def root_qdiscs(emulation, node):
    """Return the kind of the root qdisc on each of the node's links, as the kernel reports it."""
    qdiscs = json.loads(emulation.verb("exec", node, "--", "tc", "-json", "qdisc", "show").stdout)
    return [qdisc["kind"] for qdisc in qdiscs if qdisc.get("root") and qdisc["dev"].startswith("to-")]


def open_network_namespaces(pids):
    """Return the network namespaces to which any of the processes holds a descriptor."""
    targets = set()
    for pid in pids:
        for descriptor in Path(f"/proc/{pid}/fd").glob("*"):
            with contextlib.suppress(OSError):
                targets.add(os.readlink(descriptor))
    return {target for target in targets if target.startswith("net:")}


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("large")
    observed = SimpleNamespace(out=folder / "run", host_before=host_state())
    with Emulation(saved(folder, SCENARIO), observed.out) as emulation:
        emulation.ready()
        # The inspection takes CPU time, so it waits until the flood has ended and its queue has emptied.
        eventually(lambda: len(rows(observed.out / "ping.csv")) > 6 / 0.02)
        observed.shells = mininet_shells(emulation.processes())
        observed.namespaces = open_network_namespaces(emulation.processes())
        observed.path = emulation.status()["flows"][0]["path"]
        observed.trace = emulation.verb("exec", "west", "--", "traceroute", "-q1", "east").stdout
        observed.named_ping = emulation.verb("exec", "west", "--", "ping", "-c1", f"sat-{NAMED_SATELLITE}")
        nodes = ("west", "east", NAMED_SATELLITE, *observed.path[:2], SATELLITES)
        observed.qdiscs = {node: root_qdiscs(emulation, node) for node in nodes}
        assert emulation.verb("stop").returncode == 0
        assert emulation.finish() == 0, emulation.stderr
    observed.processes_left = emulation.processes()
    observed.summary = summary_of(observed.out)
    return observed


def test_every_node_is_a_namespace_with_no_shell_and_workers_share_them(run):
    assert run.summary["emulation"]["live_satellites"] == SATELLITES
    assert len(run.namespaces) >= SATELLITES + 2
    assert run.shells == []
    (machine,) = run.summary["emulation"]["machines"]
    assert machine["nodes"] == SATELLITES + 2
    assert machine["workers"] >= min(2, len(os.sched_getaffinity(0)))


def test_only_the_nodes_that_routes_lead_to_have_htb(run):
    kinds = {node: set(qdiscs) for node, qdiscs in run.qdiscs.items()}
    destinations = dict.fromkeys(("west", "east", NAMED_SATELLITE), frozenset({"htb"}))
    bare_nodes = dict.fromkeys((*run.path[:2], SATELLITES), frozenset({"noqueue"}))
    assert kinds == destinations | bare_nodes


def test_packets_cross_the_bare_nodes_of_the_planned_path_and_reach_a_named_satellite(run):
    hops = [line.split()[1] for line in run.trace.splitlines()[1:]]
    assert (len(hops), hops[-1]) == (len(run.path) + 1, "east")
    assert hops[:-1] == [f"sat-{number}" for number in run.path]
    assert run.named_ping.returncode == 0


def test_round_trips_are_as_predicted(run):
    with timing():
        assert statistics.median(map(abs, excess_ms(probes_between(run.out, 0, 2.9)))) < 1


def test_a_flood_gets_the_rate_of_the_links_and_each_drop_is_counted(run):
    (flow,) = run.summary["flows"]
    (flood,) = flow["iperf"]
    assert flood["predicted_mbps"] == 5
    assert flood["datagrams_lost"] > 100
    # The probes of traceroute, which expire on purpose, count as `no_route`.
    drops = run.summary["emulation"]["drops"]
    link_drops = sum(drops.values()) - drops["no_route"]
    assert link_drops == flood["datagrams_lost"] + flow["ping"]["lost"]
    with timing():
        assert flood["mbps"] == pytest.approx(5 * 1472 / 1514, rel=0.1)


def test_nothing_is_left(run):
    assert run.processes_left == {}
    assert host_state() == run.host_before
