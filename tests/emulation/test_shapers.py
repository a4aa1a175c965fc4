"""Both shapers pass the same tests, with real packets. netem runs under QEMU if this kernel lacks it."""

import json
import statistics
import subprocess
import sys
from collections import Counter
from pathlib import Path

import pytest

from tests.emulation import guest
from tests.emulation.timing import timing
from tests.support import environment

pytestmark = [pytest.mark.packets, pytest.mark.alone]


@pytest.fixture(scope="module", params=["relay", pytest.param("netem", marks=pytest.mark.long)])
def findings(request, tmp_path_factory):
    argv = [sys.executable, Path(__file__).with_name("link_trials.py"), request.param]
    if request.param == "relay":
        output = subprocess.check_output(argv, text=True, env=environment(), timeout=180)
    else:
        output = guest.run_with_netem(argv, tmp_path_factory.mktemp("guest"))
    assert "FOUND " in output, output
    return json.loads(output.partition("FOUND ")[2].splitlines()[0])


def test_round_trip_is_twice_the_delay_before_and_after_a_change(findings):
    rtts_ms = [rtt_ms for _, rtt_ms in findings["delay_change"]]
    for plateau_ms, expected_ms in ((rtts_ms[:30], 120), (rtts_ms[-15:], 40)):
        assert min(plateau_ms) >= expected_ms
        with timing():
            assert min(plateau_ms) <= expected_ms + 2
            # QEMU's emulated processor adds a millisecond or two of its own.
            assert statistics.median(plateau_ms) <= expected_ms + 4


def test_a_shrinking_delay_neither_loses_nor_reorders_packets_in_flight(findings):
    assert [number for number, _ in findings["delay_change"]] == list(range(1, 61))


def test_a_flood_gets_the_rate_less_headers_before_and_after_a_change_in_mid_flow(findings):
    payload_share = 1472 / 1514
    for seconds_mbps, rate_mbps in ((findings["mbps"][1:3], 1.5), (findings["mbps"][4:6], 3)):
        with timing():
            assert statistics.mean(seconds_mbps) <= 1.1 * rate_mbps * payload_share
            assert max(seconds_mbps) >= 0.9 * rate_mbps * payload_share


def test_a_higher_rate_holds_at_once_for_the_packets_that_wait(findings):
    assert [number for number, _ in findings["after_a_fade"]] == list(range(6))
    with timing():
        assert findings["after_a_fade"][-1][1] < 0.4


def test_a_lower_rate_does_not_leave_the_old_buffers_seconds_of_queue(findings):
    # The 200 would take 12 s at the new rate.
    with timing():
        assert findings["into_a_fade"][-1][1] < 0.5


@pytest.mark.parametrize("bottleneck", [0, 1])
def test_cubic_fills_the_buffer_and_sees_drops_wherever_the_bottleneck_is(findings, bottleneck):
    rtts_ms = findings["cubic"][bottleneck]["rtts_ms"]
    # After a drop, CUBIC keeps 0.7 of its window.
    with timing():
        assert 0.7 * 140 <= statistics.median(rtts_ms) <= 140 + 6
        assert max(rtts_ms) >= 125
        # After a stall, the relay counts an overflow as its own drop.
        assert findings["cubic"][bottleneck]["dropped"] > 0


def test_a_full_buffer_drops_the_newest_or_the_oldest_as_asked(findings):
    by_bytes, by_packets, from_front = findings["bursts"]
    # The link makes room for one more datagram for each 0.12 s that the burst takes to send.
    with timing():
        # Besides the buffer, the first leaves at once, and tbf holds the second.
        for arrived in (by_bytes, by_packets):
            assert arrived == list(range(len(arrived)))
            assert 11 <= len(arrived) <= 12
        assert from_front[-10:] == list(range(30, 40))
        assert len(from_front) <= 12


def test_fq_codel_lets_probes_past_a_flood(findings):
    assert len(findings["fq_codel"]["rtts_ms"]) == 20
    with timing():
        assert statistics.median(findings["fq_codel"]["rtts_ms"]) < 40 + 20
    assert findings["fq_codel"]["counts"]["dropped_queue"] > 0


def test_datagrams_keep_their_order_over_six_links(findings):
    assert findings["order"] == list(range(2000))


def test_the_mtu_is_the_largest_packet_that_passes(findings):
    assert findings["replies_by_size"] == [1, 0]


def test_every_datagram_is_delivered_or_counted_by_its_cause(findings):
    counts = findings["counts_of_300"]
    overflowed = counts["dropped_queue"] + counts["dropped_emulator"]
    assert findings["delivered_of_300"] + overflowed + counts["dropped_random"] == 300
    assert counts["sent_bytes"] == 1514 * counts["sent_packets"] == 1514 * (300 - overflowed)
    with timing():
        assert min(counts["dropped_queue"], counts["dropped_random"]) > 10


def test_only_a_link_that_is_up_carries_data_and_only_a_down_one_loses_its_carrier(findings):
    assert findings["phases"] == {
        "SPARE": {"carrier": True, "replies": 0, "down": 2},
        "SILENT": {"carrier": True, "replies": 0, "down": 2},
        "DOWN": {"carrier": False, "replies": 0, "down": 0},
        "UP": {"carrier": True, "replies": 2, "down": 0},
    }


def test_a_spare_link_passes_a_protocol_that_is_not_in_ip_by_its_ethernet_address(findings):
    assert findings["control_frames"] == ["09002b000005"]


def test_a_spare_link_passes_the_protocol_in_ipv6_too(findings):
    assert findings["control_packets_in_ipv6"] == [89]


def test_random_loss_strikes_both_directions(findings):
    # 200 × 0.7² = 98, with a standard deviation of 7. One direction alone would leave 140.
    assert 68 <= findings["replies_of_200"] <= 128


def test_random_loss_strikes_each_datagram_of_a_gso_packet_on_its_own(findings):
    arrived = findings["gso_under_loss"]["arrived"]
    assert arrived == sorted(set(arrived))
    assert len(arrived) + findings["gso_under_loss"]["dropped"] == 400
    # 0.7⁸ of the 50 GSO packets should be whole, which is 3. If they were lost whole, 35 would be.
    assert list(Counter(number // 8 for number in arrived).values()).count(8) < 15


def test_a_link_outlives_frames_that_end_inside_their_ip_header(findings):
    assert findings["replies_after_short_frames"] == 2


def test_a_removed_link_can_be_made_again(findings):
    assert findings["replies_when_remade"] == 2


@pytest.mark.parametrize(("is_tunnelled", "expected_ms"), [(False, 40), (True, 30)])
def test_a_link_between_workers_has_its_delay_less_the_underlays_and_its_carrier(
    findings, is_tunnelled, expected_ms
):
    up, down = (findings["between_workers"][is_tunnelled][phase] for phase in ("UP", "DOWN"))
    assert (len(up["rtts_ms"]), up["carrier"]) == (5, True)
    assert min(up["rtts_ms"]) >= expected_ms
    with timing():
        assert min(up["rtts_ms"]) <= expected_ms + 5
    assert down == {"rtts_ms": [], "carrier": False}
