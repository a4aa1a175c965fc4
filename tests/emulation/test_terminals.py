"""These tests send real packets through terminals, gateways and relay stations."""

import subprocess
import sys

import numpy as np
import pytest

import spacenet
from spacenet.results.round_trips import w1_ms
from tests.emulation.rig import emulated
from tests.emulation.timing import timing
from tests.planning.served import SERVED
from tests.planning.test_segment import CHAIN
from tests.support import events_of, rows

ACROSS_A_BOUNDARY = {"start": "2024-12-18T18:00:09Z", "duration": 5, "access.seed": 1}
# Order is kept only if the routes change within the hold: the new path is 1.9 ms shorter than the old.
LATE_HOLD = {"access.hold_lead_ms": 5, "access.hold_ms": 90, "access.hold_sigma": 0}

SENDER = """
import socket, time
sender = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
began_s = time.monotonic()
for number in range(5000):
    time.sleep(max(0, began_s + number / 2000 - time.monotonic()))
    sender.sendto(b"%d" % number, ("{}", 9000))
"""
RECEIVER = """
import socket
receiver = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
receiver.setsockopt(socket.SOL_SOCKET, 33, 2**24)  # SO_RCVBUFFORCE
receiver.bind(("", 9000))
print(flush=True)
while (number := int(receiver.recv(9))) < 4990:
    print(number)
"""


def numbers(folder, table, column):
    """Return a column of a table as an array, with NaN for each empty cell."""
    return np.array([float(row[column] or "nan") for row in rows(folder / table)])


def served(overrides):
    """Return the scenario of a dish that gateways serve, with these keys changed."""
    return spacenet.load_scenario(SERVED, overrides)


@pytest.mark.packets
@pytest.mark.alone
@pytest.mark.parametrize("routing", ["static", "ospf"])
def test_probes_get_what_the_plan_expects_and_datagrams_keep_their_order_through_a_handover(
    routing, tmp_path
):
    scenario = served({**ACROSS_A_BOUNDARY, **LATE_HOLD, "emulation.routing": routing})
    with spacenet.emulate(scenario, out=tmp_path) as net:
        assert net.status()["flows"][0]["path"][1] in ("bellingham-wa", "kalama")
        receivers = [
            net.popen(station, [sys.executable, "-c", RECEIVER], stdout=subprocess.PIPE)
            for station in scenario.stations
        ]
        assert all(receiver.stdout.readline() for receiver in receivers)
        net.wait(1.2)
        for source, destination in (("dish", "seattle"), ("seattle", "dish")):
            net.popen(source, [sys.executable, "-c", SENDER.format(destination)])
        received = [list(map(int, receiver.communicate(timeout=20)[0].split())) for receiver in receivers]
        net.wait()
    assert [event["time_s"] for event in events_of(tmp_path, "handover") if event["station"] == "dish"] == [3]
    rtt_ms = numbers(tmp_path, "ping.csv", "rtt_ms")
    expected_ms = numbers(tmp_path, "expected.csv", "rtt_ms")
    with timing():
        for sequence in received:
            assert sequence == sorted(sequence)
            assert len(sequence) > 4980
        assert np.nanmax(rtt_ms[295:305]) > 50
        assert w1_ms(rtt_ms, expected_ms) < 1.5
        assert net.summary["flows"][0]["ping"]["median_error_ms"] < 1
        assert net.summary["warnings"] == []


@pytest.mark.packets
@pytest.mark.alone
def test_bulk_flows_get_the_slots_rate_in_each_direction(tmp_path):
    transfers = [
        {"at": 0, "duration": 3, "protocol": "udp", "direction": "reverse"},
        {"at": 0, "duration": 3, "protocol": "udp", "rate_mbps": 8},
    ]
    rates = {"access.down_mbps": 300, "access.down_sigma": 0, "access.up_mbps": 5, "access.up_sigma": 0}
    emulated(
        served({**rates, "duration": 4, "emulation.routing": "static", "measure": {"iperf": transfers}}),
        tmp_path,
    )
    for source, mbps in (("seattle", 300), ("dish", 5)):
        seconds_mbps = [float(row["mbps"]) for row in rows(tmp_path / "iperf.csv") if row["source"] == source]
        with timing():
            assert np.median(seconds_mbps) == pytest.approx(mbps * 1472 / 1514, rel=0.05)


@pytest.mark.packets
@pytest.mark.alone
def test_a_recording_is_replayed_with_its_losses(tmp_path):
    rtts_ms = [40, 90, "", 60] * 5
    (tmp_path / "trace.csv").write_text(
        "time_s,rtt_ms\n" + "".join(f"{number / 5},{rtt_ms}\n" for number, rtt_ms in enumerate(rtts_ms))
    )
    keys = {"stations.dish.trace": tmp_path / "trace.csv", "measure.ping.interval": 0.2}
    summary = emulated(served({**keys, "duration": 2, "emulation.routing": "static"}), tmp_path / "run")
    recorded_ms = np.array([rtt_ms or np.nan for rtt_ms in rtts_ms[:10]])
    measured_ms = numbers(tmp_path / "run", "ping.csv", "rtt_ms")
    with timing():
        # A probe that leaves late meets another part of the recording, and is predicted accordingly.
        assert summary["flows"][0]["ping"]["predicted_lost"] == 2
        assert np.isnan(measured_ms).tolist() == np.isnan(recorded_ms).tolist()
        assert np.nanmedian(abs(measured_ms - recorded_ms)) < 1


@pytest.mark.packets
@pytest.mark.alone
def test_relays_forward(tmp_path):
    ping = emulated(served({**CHAIN, "step": 1, "duration": 1}), tmp_path)["flows"][0]["ping"]
    with timing():
        assert ping["lost"] == 0
        assert ping["median_error_ms"] < 1


@pytest.mark.packets
def test_traffic_lands_at_another_gateway_when_one_fails(tmp_path):
    scenario = served({"emulation.routing": "static", "access": "ideal"})
    with spacenet.emulate(scenario, out=tmp_path) as net:
        first_gateway = net.status()["flows"][0]["forwarding_path"][-1]
        net.fail(f"{first_gateway}:seattle")
        assert {first_gateway, net.status()["flows"][0]["forwarding_path"][-1]} == {"bellingham-wa", "kalama"}
        assert net.run("dish", "ping -c1 -W2 seattle").returncode == 0


@pytest.mark.packets
def test_netem_is_refused_for_a_timed_terminal(tmp_path):
    with pytest.raises(spacenet.InputError, match="netem cannot follow"):
        emulated(served({"emulation.shaper": "netem"}), tmp_path)
