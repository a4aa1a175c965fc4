"""Both shapers pass the same tests, with real packets. netem runs under QEMU if this kernel lacks it."""

import json
import statistics
import subprocess
import sys
from pathlib import Path

import pytest

from tests.emulation import guest
from tests.support import environment


@pytest.fixture(scope="module", params=["relay", "netem"])
def found(request, root, tmp_path_factory):
    argv = [sys.executable, Path(__file__).with_name("link_trials.py"), request.param]
    probe = subprocess.run(
        ["unshare", "-n", "tc", "qdisc", "add", "dev", "lo", "root", "netem"], capture_output=True
    )
    if request.param == "relay" or probe.returncode == 0:
        output = subprocess.check_output(argv, text=True, env=environment(), timeout=120)
    elif guest.is_available():
        output = guest.run_in_guest(argv, tmp_path_factory.mktemp("guest"))
    else:
        pytest.skip("this kernel has no netem, and scripts/test has not fetched one for QEMU")
    assert "FOUND " in output, output
    return json.loads(output.partition("FOUND ")[2].splitlines()[0])


def test_round_trip_is_twice_the_delay_before_and_after_a_change(found):
    rtts_ms = [rtt_ms for _, rtt_ms in found["delay_change"]]
    for plateau_ms, expected_ms in ((rtts_ms[:30], 120), (rtts_ms[-15:], 40)):
        assert expected_ms <= min(plateau_ms) <= expected_ms + 2
        # QEMU's emulated processor, or a busy host, adds milliseconds of its own to many packets.
        assert statistics.quantiles(plateau_ms, n=4)[0] <= expected_ms + 6


def test_a_shrinking_delay_neither_loses_nor_reorders_packets_in_flight(found):
    assert [number for number, _ in found["delay_change"]] == list(range(1, 61))


def test_a_flood_gets_the_rate_less_headers_before_and_after_a_change_in_mid_flow(found):
    payload_share = 1472 / 1514
    for seconds_mbps, rate_mbps in ((found["mbps"][1:3], 1.5), (found["mbps"][4:6], 3)):
        assert statistics.mean(seconds_mbps) <= 1.1 * rate_mbps * payload_share
        assert max(seconds_mbps) >= 0.9 * rate_mbps * payload_share


def test_tc_reads_back_what_was_set_on_a_qdisc_that_was_never_rebuilt(found):
    qdiscs = {qdisc["kind"]: qdisc for qdisc in found["qdiscs"]}
    assert "rate 3Mbit ceil 3Mbit" in found["class"]
    assert qdiscs["bfifo"]["options"]["limit"] == 3e6 / 8 * 0.1
    # A rebuilt qdisc would have forgotten what was sent before the change.
    assert qdiscs["htb"]["bytes"] >= sum(found["mbps"]) * 1e6 / 8 * 0.95


def test_only_a_link_that_is_up_carries_data_and_only_a_dark_one_loses_its_carrier(found):
    assert found["phases"] == {
        "SPARE": {"carrier": True, "replies": 0},
        "SILENT": {"carrier": True, "replies": 0},
        "DARK": {"carrier": False, "replies": 0},
        "UP": {"carrier": True, "replies": 2},
    }


def test_random_loss_strikes_both_directions(found):
    # 200 × 0.7² = 98, with a standard deviation of 7. One direction alone would leave 140.
    assert 68 <= found["replies_of_200"] <= 128


def test_a_removed_link_can_be_made_again(found):
    assert found["replies_when_remade"] == 2
