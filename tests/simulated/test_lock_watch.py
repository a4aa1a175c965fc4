"""Each worker has a program that lends the CPU to the background daemons for which others wait."""

from dataclasses import replace

from spacenet.emulation.machines.interface import Placement
from spacenet.emulation.routing import lock_watch_process
from tests.emulation.rig import ring
from tests.simulated import rig
from tests.simulated.fake_machine import FakeMachine, FakeNode

STACKS = {
    1: b"[<0>] rtnetlink_rcv_msg+0x259/0x4f0\n[<0>] __x64_sys_sendto+0x1\n",
    2: b"[<0>] ip_mc_drop_socket+0x5d/0xd0\n[<0>] inet_release+0x25/0x4f\n[<0>] sock_close+0x17/0x20\n",
    3: b"[<0>] raw_sendmsg+0x5d/0xd0\n[<0>] __x64_sys_sendmsg+0x25/0x4f\n",
    4: b"[<0>] do_sys_poll+0x5d/0xd0\n[<0>] __x64_sys_poll+0x25/0x4f\n",
    5: b"",
}


def test_daemons_at_the_lock_are_raised_and_those_in_a_send_only_if_that_did_not_help():
    first = lock_watch_process.choose_niceness(STACKS, {})
    assert first == {1: 0, 2: 0}
    second = lock_watch_process.choose_niceness(STACKS, first)
    assert second.keys() == {1, 2, 3}
    assert second[3] > second[1] == 0
    assert lock_watch_process.choose_niceness({**STACKS, 1: STACKS[4], 2: STACKS[4]}, second) == {}


def test_each_worker_has_one_watch_which_moves_when_its_node_stops(tmp_path, monkeypatch):
    hosts = []
    select_nodes, spawn = rig.select_nodes, FakeNode.spawn

    def noting_watches(node, program):
        if program.script == lock_watch_process.__name__:
            hosts.append(node.spec.host_name)
        return spawn(node, program)

    monkeypatch.setattr(FakeNode, "spawn", noting_watches)
    monkeypatch.setattr(FakeMachine, "placement", lambda _, node: Placement(worker=int(node < 8)))
    monkeypatch.setattr(
        rig, "select_nodes", lambda *given: replace(select_nodes(*given), background=frozenset({6, 7}))
    )
    with rig.simulate(ring(duration=20, emulation={"nodes": "all"}), tmp_path) as run:
        assert hosts == ["east", "sat-8"]
        run.session.control.stop_node("8")
        run.session.control.start_node("8")
    assert hosts == ["east", "sat-8", "sat-7"]
