"""The relay's queues are checked against RFC 8289 and RFC 8290, on a simulated clock."""

import math
import random
from collections import Counter
from itertools import accumulate

import pytest

from spacenet.links.queues import Queue
from tests.relay import frames, reference_queue
from tests.relay.frames import CE, ECT, NOT_ECT, TCP, datagram, ecn_of, number_of
from tests.relay.reference_queue import Packet

FULL_PACKET_S = 1514 * 8 / 10e6


def changing_load(seed, flows):
    """Return ten seconds of packets for a link of 10 Mbit/s, in spells of light load and of overload."""
    rng = random.Random(seed)
    packets = []
    now_s = 0.0
    while now_s < 10:
        load = rng.choice([0.3, 0.9, 1.1, 1.5, 2.5])
        weights = [rng.random() ** 3 for _ in range(flows)]
        spell_end_s = now_s + rng.uniform(0.1, 0.8)
        while now_s < spell_end_s:
            size = rng.choice([200, 900, 1514, 1514])
            # The relay sends a packet at once if its turn comes within 50 microseconds, which would be early
            # enough to pass another packet that came in between.
            now_s += 0.00006 + rng.expovariate(load * 10e6 / 8 / size)
            (flow,) = rng.choices(range(flows), weights)
            packets.append(Packet(now_s, len(packets), size, flow, rng.random() < 0.5))
    return packets


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("ecn", [False, True])
@pytest.mark.parametrize(("discipline", "flows"), [("codel", 1), ("fq_codel", 1), ("fq_codel", 5)])
def test_every_packet_has_the_fate_and_the_time_that_the_rfcs_give_it(
    simulation, discipline, flows, ecn, seed
):
    packets = changing_load(seed, flows)
    link = simulation(queue=Queue(discipline, ecn=ecn), serialisation=True).link()
    for packet in packets:
        ecn_bits = ECT if packet.is_ecn_capable else NOT_ECT
        link.send(packet.sent_s, datagram(packet.number, packet.size, packet.flow, ecn=ecn_bits))
    arrivals = link.run()
    expected = reference_queue.carry(packets, 8 / 10e6, ecn)
    assert [(number_of(frame), ecn_of(frame) == CE) for *_, frame in arrivals] == [
        fate[1:] for fate in expected
    ]
    assert [arrival.time_s for arrival in arrivals] == pytest.approx([fate[0] for fate in expected], abs=1e-7)
    counts = link.counts[1]
    assert counts.dropped_queue == len(packets) - len(expected) > 50
    assert counts.marked == sum(is_marked for *_, is_marked in expected) >= 50 * ecn


@pytest.mark.parametrize("discipline", ["codel", "fq_codel"])
def test_marks_of_a_standing_queue_come_at_the_interval_over_the_root_of_their_count(simulation, discipline):
    link = simulation(queue=Queue(discipline, ecn=True)).link(rate_mbps=100)
    for number in range(12_000):
        link.send(0, datagram(number, ecn=ECT))
    marks_s = [arrival.time_s for arrival in link.run() if ecn_of(arrival.frame) == CE]
    gaps_s = (0.1 / math.sqrt(count) for count in range(1, 50))
    # The first comes an interval after the wait has passed the target. A packet takes 0.12 ms.
    assert marks_s[:50] == pytest.approx(list(accumulate(gaps_s, initial=0.105)), abs=0.0004)


def test_codel_leaves_a_burst_alone_that_drains_within_an_interval(simulation):
    link = simulation(queue=Queue("codel")).link()
    for number in range(800):
        link.send(number // 80 * 0.12, datagram(number))
    assert len(link.run()) == 800


def test_fq_codel_shares_bytes_equally_and_sends_a_sparse_flow_first(simulation):
    link = simulation(queue=Queue("fq_codel", ecn=True), serialisation=True).link()
    for port, size in enumerate((300, 700, 1514)):
        for number in range(1_000_000 // size):
            link.send(0, datagram(number, size, port, ecn=ECT))
    sparse_times_s = [0.1 + 0.0503 * number for number in range(15)]
    for sent_s in sparse_times_s:
        link.send(sent_s, datagram(0, 100, port=99))
    arrivals = link.run()
    bytes_by_size = Counter()
    for arrival in arrivals:
        bytes_by_size[len(arrival.frame) - 10] += (len(arrival.frame) - 10) * (arrival.time_s < 1.2)
    assert [bytes_by_size[size] for size in (300, 700, 1514)] == pytest.approx([499_500] * 3, abs=2 * 1514)
    sparse = [arrival.time_s for arrival in arrivals if len(arrival.frame) == 110]
    waits_s = [arrived_s - sent_s for sent_s, arrived_s in zip(sparse_times_s, sparse, strict=True)]
    assert max(waits_s) <= FULL_PACKET_S + 100 * 8 / 10e6


def test_a_full_fq_codel_drops_half_of_its_fullest_queue_from_the_head(simulation):
    link = simulation(queue=Queue("fq_codel", size_packets=30), serialisation=True).link()
    for number in range(21):
        link.send(0, datagram(number, port=1))
    for number in range(100, 111):
        link.send(0, datagram(number, 100, port=2))
    # The first has left, so the queues hold 20 and 11.
    assert sorted(number_of(frame) for *_, frame in link.run()) == [0, *range(11, 21), *range(100, 111)]


@pytest.mark.parametrize("version", [4, 6])
@pytest.mark.parametrize("ecn", [False, True])
def test_codel_strikes_single_segments_of_gso_packets_as_often_as_it_would_packets(simulation, version, ecn):
    segments = [number.to_bytes(1000) for number in range(3000)]
    struck = []
    for together in (1, 40):
        link = simulation(queue=Queue("codel", ecn=ecn)).link(rate_mbps=100)
        for first in range(0, len(segments), together):
            payload = b"".join(segments[first : first + together])
            link.send(0, frames.gso_packet(TCP, version, payload, ecn=ECT))
        unharmed = [frame for *_, frame in link.run() if ecn_of(frame) != CE]
        payloads = [frames.checked_part(frame, TCP, version).payload for frame in unharmed]
        struck.append(len(segments) - len(b"".join(payloads)) // 1000)
        assert struck[-1] == (link.counts[1].marked if ecn else link.counts[1].dropped_queue)
    assert struck[0] == struck[1] >= 2
