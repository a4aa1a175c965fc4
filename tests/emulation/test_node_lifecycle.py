"""A node stops and starts again during a run, with real namespaces, routers and packets."""

import gc
import os
import subprocess
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

import spacenet
from spacenet.emulation.machines.interface import MachineSettings
from spacenet.emulation.machines.local.machine import LocalMachine
from spacenet.emulation.nodes.namespace_node import NamespaceNode
from spacenet.emulation.nodes.spec import NodeSpec, Program
from tests.emulation.rig import eventually, ring
from tests.support import ROOT, events_of

pytestmark = pytest.mark.packets


def holders_of(namespace):
    """Return the processes that are in a namespace or hold it open. It is named like `net:[4026532001]`."""
    holders = set()
    for process in Path("/proc").glob("[0-9]*"):
        try:
            links = [process / "ns/net", *(process / "fd").iterdir()]
        except OSError:
            continue
        for link in links:
            try:
                if os.readlink(link) == namespace:
                    holders.add(process.name)
            except OSError:
                continue
    return holders


def forwarding_path(net):
    return net.status()["flows"][0]["forwarding_path"]


def answers_ping(net):
    return net.run("west", "ping -c 1 -W 1 east").returncode == 0


@pytest.mark.parametrize(
    "emulation",
    [
        pytest.param({}, id="ospf"),
        pytest.param({"routing": "static", "workers": 3}, id="static-workers"),
        pytest.param(
            {"routing": "ospf", "workers": 2, "ip": "dual"}, id="dual-workers", marks=pytest.mark.long
        ),
        pytest.param({"routing": "bird"}, id="bird", marks=pytest.mark.long),
        pytest.param({"routing": "isis"}, id="isis", marks=pytest.mark.long),
        pytest.param({"routing": f"{ROOT}/routing/babel.py:Babel"}, id="own-daemon", marks=pytest.mark.long),
    ],
)
def test_a_stopped_satellite_leaves_nothing_and_carries_the_flow_again_once_started(tmp_path, emulation):
    with spacenet.emulate(ring(emulation={"nodes": "all", **emulation}), out=tmp_path) as net:
        control = net._control
        before, satellite = net.status()["flows"][0]["path"][:2]
        name = str(satellite)
        network = net.run(name, "readlink /proc/self/ns/net").stdout.strip()
        net.run(name, "touch /run/old; setsid sleep 600 </dev/null >/dev/null 2>&1 &")
        users_program = net.popen(name, ["sleep", "600"])
        bystander = net.popen(before, ["sleep", "600"])
        assert len(holders_of(network)) >= 3

        control.stop_node(name)
        assert holders_of(network) == set()
        assert (users_program.wait(10), bystander.poll()) == (-9, None)
        assert f"to-{satellite}:" not in net.run(before, "ip link").stdout.replace("@", ":")
        eventually(lambda: forwarding_path(net) and answers_ping(net))
        assert satellite not in forwarding_path(net)
        for refused in (
            lambda: net.run(name, "true"),
            lambda: net.restore(name),
            lambda: control.stop_node(name),
        ):
            with pytest.raises(spacenet.InputError, match="is stopped"):
                refused()
        net.wait(net.time_s + 2)

        control.start_node(name)
        assert net.run(name, "test -e /run/old").returncode == 1
        eventually(lambda: satellite in forwarding_path(net) and answers_ping(net))
        with pytest.raises(spacenet.InputError, match="has not been stopped"):
            control.start_node(name)
        with pytest.raises(spacenet.InputError, match="is a station"):
            control.stop_node("west")
    assert net.summary["emulation"]["ended"] == "stopped"
    assert [warning for warning in net.summary["warnings"] if "was ending" in warning] == []
    assert len(events_of(tmp_path, "fault")) == len(events_of(tmp_path, "restore")) == 1


def test_the_end_of_a_run_waits_for_a_node_that_is_starting(tmp_path):
    with (
        ThreadPoolExecutor(1) as thread,
        spacenet.emulate(ring(emulation={"nodes": "all"}), out=tmp_path) as net,
    ):
        net._control.stop_node("5")
        starting = thread.submit(net._control.start_node, "5")
        eventually(lambda: net._control._changing.locked() or starting.done())
    assert starting.exception() is None
    assert net.summary["emulation"]["ended"] == "stopped"


def test_frr_is_not_led_out_of_its_folder_by_a_link_in_place_of_its_log(tmp_path, monkeypatch):
    """FRR starts as root, and its log folder belongs to its own user."""
    victim = tmp_path / "victim"
    victim.touch(0o600)
    start_child = NamespaceNode._start_child
    planted = []

    def plant_and_start(node, argv, **options):
        if argv[0].endswith("ospfd"):
            log = Path(os.readlink(f"/proc/self/fd/{options['stdout'].fileno()}"))
            log.unlink()
            log.symlink_to(victim)
            planted.append(log)
        return start_child(node, argv, **options)

    monkeypatch.setattr(NamespaceNode, "_start_child", plant_and_start)
    with spacenet.emulate(ring(), out=tmp_path / "run") as net:
        assert answers_ping(net)
    assert planted
    assert victim.read_text() == ""


@pytest.fixture
def machine(tmp_path):
    nodes = (NodeSpec(0, "n0", (), "10.0.0.1", "to-n0", True),)
    machine = LocalMachine(MachineSettings(nodes, "relay"), tmp_path)
    try:
        machine.start_nodes([0])
        yield machine
    finally:
        machine.release()


def held_by_this_process():
    gc.collect()
    return sum(isinstance(thing, subprocess.Popen) for thing in gc.get_objects()), len(os.listdir("/dev/fd"))


def test_commands_that_have_ended_are_forgotten(machine):
    children_before, files_before = held_by_this_process()
    for _ in range(150):
        process = machine.node(0).spawn(Program(["true"]))
        assert process.wait() == 0
        process.close()
    children, files = held_by_this_process()
    assert children - children_before <= 20
    assert files <= files_before


def test_restarts_cost_no_open_files_and_lose_no_line_of_a_log(machine):
    files_before = held_by_this_process()[1]
    for number in range(10):
        node = machine.node(0)
        node.spawn(Program(["sh", "-c", f"echo {number}; touch /run/said; sleep 600"], log="/run/daemon.log"))
        eventually(lambda node=node: node.exists("/run/said"))
        machine.stop_nodes([0])
        assert machine.nodes_with_ended_daemons() == []
        machine.start_nodes([0])
    assert machine.new_log_text()[0, "daemon.log"].split() == list(map(str, range(10)))
    assert held_by_this_process()[1] <= files_before
