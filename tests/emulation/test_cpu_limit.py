"""Tests the verdict on the CPU with a user's own traffic, and the capacity that `doctor` measures."""

import json
import re
import subprocess
import time

import pytest

from spacenet.emulation.machines.local import capacity
from spacenet.emulation.nodes.user_programs import popen_on
from tests.emulation.rig import QUIET, Emulation, column, host_state, one_satellite, pinging, saved
from tests.emulation.timing import timing
from tests.support import events_of, spacenet, summary_of

pytestmark = [pytest.mark.packets, pytest.mark.alone]


def own_iperf3(options, duration, measure, **emulation):
    """Return a scenario of two stations under one satellite, whose events run iperf3 between them."""
    events = [
        {"at": 0, "on": "east", "run": "iperf3 -s -1"},
        {"at": 0.3, "on": "west", "run": f"iperf3 -c east -t 60 {options}"},
    ]
    return one_satellite(duration, measure, events, shaper="relay", **emulation)


def test_a_users_flood_that_the_relay_cannot_carry_gets_one_warning(tmp_path):
    scenario = saved(tmp_path, own_iperf3("-u -b 100M -l 1000", 3, QUIET))
    with Emulation(scenario, out := tmp_path / "run") as emulation:
        emulation.ready()
        time.sleep(1)
        # Stopping the relay overloads it on any machine, however fast.
        emulation.stall_relay(0.8)
        assert emulation.finish() == 0
    summary = summary_of(out)
    (warning,) = [warning for warning in summary["warnings"] if "CPU" in warning]
    (event,) = events_of(out, "cpu-limited")
    assert summary["emulation"]["cpu_limited"] is True
    assert event["detail"] in warning
    assert (emulation.stdout + emulation.stderr).count("CPU") == 1
    with timing():
        assert "the relay was behind" in warning
        assert f"dropped {sum(column(out, 'traffic.csv', 'dropped_emulator')):,.0f} packets" in warning
        assert "hypervisor" not in warning


def test_a_buffer_that_a_users_tcp_fills_is_not_blamed_on_the_machine(tmp_path):
    scenario = own_iperf3("-C cubic", 4, pinging("50ms"), max_rate_mbps=10, queue="100ms")
    with Emulation(saved(tmp_path, scenario), out := tmp_path / "run") as emulation:
        assert emulation.finish() == 0
    summary = summary_of(out)
    with timing():
        assert summary["flows"][0]["ping"]["idle"]["median_error_ms"] > 30
        assert "Queues, which the prediction leaves out" in emulation.stdout
        assert summary["emulation"]["cpu_limited"] is False
        assert not re.search("CPU|machine", " ".join(summary["warnings"]))


def test_doctor_passes_here_measures_the_relay_and_leaves_nothing(tmp_path, monkeypatch):
    monkeypatch.setenv("TMPDIR", str(tmp_path))
    before = host_state()
    done = spacenet("doctor")
    assert done.returncode == 0
    packets_per_s, mbps = (
        float(re.search(rf"([\d,.]+) {words}", done.stdout)[1].replace(",", ""))
        for words in ("packets a second", "Mbit/s summed")
    )
    assert mbps == pytest.approx(packets_per_s * 1514 * 8 / 1e6, rel=0.11)
    assert host_state() == before
    assert not list(tmp_path.iterdir())


def iperf3_packets_per_s(offered_packets_per_s):
    """Return the datagrams a second that iperf3 receives over the chain, times the number of links."""
    bits_per_s = offered_packets_per_s / capacity.LINKS * 1472 * 8
    client = f"iperf3 -c n{capacity.LINKS} -u -l 1472 -t 2 -J -b {bits_per_s:.0f}"
    options = {"stdout": subprocess.PIPE, "text": True}
    with (
        capacity.relay_chain() as machine,
        popen_on(machine.entry(capacity.LINKS), ["iperf3", "-s", "-1", "--forceflush"], **options) as server,
    ):
        next(line for line in server.stdout if "listening" in line)
        report, _ = popen_on(machine.entry(0), client.split(), **options).communicate(timeout=30)
        server.kill()
    return capacity.LINKS * json.loads(report)["end"]["sum_received"]["bits_per_second"] / 8 / 1472


@pytest.mark.long
def test_the_measured_capacity_is_about_what_iperf3_gets_over_the_same_chain():
    packets_per_s = capacity.relay_packets_per_s()
    with timing():
        assert iperf3_packets_per_s(1.5 * packets_per_s) == pytest.approx(packets_per_s, rel=0.35)
