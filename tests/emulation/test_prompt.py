"""These tests drive Mininet's prompt from a pipe and on a terminal."""

import os
import pty
import select
import subprocess

import pytest

from tests.emulation.rig import Emulation, ring, saved
from tests.support import events_of, summary_of

pytestmark = pytest.mark.packets


def test_commands_run_on_nodes_until_the_user_leaves(tmp_path):
    lines = [
        "new-york ping -c1 san-francisco",
        "new-york traceroute -q1 san-francisco",
        "5 vtysh -c 'show ip ospf neighbor'",
        "nobody ls",
        "link 5 6 down",
        "links",
        "exit",
    ]
    stations = {"new-york": {"lat": 0, "lon": 0}, "san-francisco": {"lat": 0, "lon": 90}}
    scenario = saved(tmp_path, ring(stations=stations))
    with Emulation(scenario, tmp_path / "run", "--cli", stdin=subprocess.PIPE) as emulation:
        emulation.process.stdin.write("\n".join(lines) + "\n")
        assert emulation.finish() == 0
    for expected in ("1 received", " sat-", "Full/-", "down"):
        assert expected in emulation.stdout
    assert "No satellite or station is called 'nobody'" in emulation.stderr
    assert events_of(emulation.out, "fault")[0]["target"] == "5:6"
    assert summary_of(emulation.out)["emulation"]["ended"] == "stopped"


def test_on_a_terminal_ctrl_c_stops_only_the_command_and_the_end_of_the_plan_is_announced(tmp_path):
    master, slave = pty.openpty()
    unread = ""

    def expect(text):
        """Read the terminal until the text appears, and keep what follows it for the next call."""
        nonlocal unread
        while text not in unread:
            assert select.select([master], [], [], 60)[0], unread
            unread += os.read(master, 65536).decode(errors="replace")
        unread = unread.partition(text)[2]

    def take_terminal():
        """Make the terminal the controlling one of the new session, so that Ctrl-C sends a signal."""
        os.close(os.open(os.ttyname(slave), os.O_RDWR))

    streams = {
        "stdin": slave,
        "stdout": slave,
        "stderr": slave,
        "start_new_session": True,
        "preexec_fn": take_terminal,
    }
    with Emulation(saved(tmp_path, ring(duration=4)), tmp_path / "run", "--cli", **streams) as emulation:
        expect("mininet>")
        os.write(master, b"west ping east\n")
        expect("bytes from")
        os.write(master, b"\x03")
        expect("packets transmitted")
        expect("mininet>")
        expect("The plan has ended")
        expect("Run folder")
        assert emulation.process.wait(60) == 0
    os.close(master)
    os.close(slave)
    assert summary_of(emulation.out)["complete"] is True
