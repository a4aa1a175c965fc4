"""A link's rate, serialisation, random loss and timetable are checked on a simulated clock."""

import math
import random
import statistics

import pytest

from spacenet.emulation.measure import prober_process
from spacenet.links.queues import Queue
from tests.relay import frames
from tests.relay.frames import TCP, UDP, datagram, ip_frame, number_of
from tests.relay.simulation import OSPF

ICMP = {4: 1, 6: 58}
FIN, PSH, ACK, CWR = 0x01, 0x08, 0x10, 0x80


def times_s(arrivals):
    return pytest.approx([arrival.time_s for arrival in arrivals], abs=1e-6)


@pytest.mark.parametrize(("serialisation", "expected_s"), [(False, [0.02, 1.02]), (True, [0.032, 1.0208])])
def test_only_with_serialisation_does_a_large_packet_take_longer(simulation, serialisation, expected_s):
    link = simulation(serialisation=serialisation).link(rate_mbps=1, delay_s=0.02)
    link.send(0, datagram(0, 1500))
    link.send(1, datagram(1, 100))
    assert times_s(link.run()) == expected_s


def test_with_serialisation_a_train_of_packets_measures_the_rate(simulation):
    link = simulation(serialisation=True).link(rate_mbps=100)
    for number in range(5):
        link.send(1, datagram(number, 1250))
    assert times_s(link.run()) == [1.0001, 1.0002, 1.0003, 1.0004, 1.0005]


@pytest.mark.parametrize("discipline", ["drop-tail", "drop-front", "codel", "fq_codel"])
def test_with_serialisation_the_segments_of_a_gso_packet_arrive_one_by_one(simulation, discipline):
    link = simulation(queue=Queue(discipline), serialisation=True).link(rate_mbps=8)
    link.send(0, frames.gso_packet(TCP, 4, bytes(10_000)))
    # A segment has 66 bytes of headers, and a byte takes a microsecond.
    assert times_s(link.run()) == [0.001066 * count for count in range(1, 11)]


def test_a_whole_gso_packet_takes_the_rate_for_the_headers_of_all_its_segments(simulation):
    link = simulation().link(rate_mbps=8)
    for _ in range(3):
        link.send(0, frames.gso_packet(TCP, 4, bytes(10_000)))
    _, second, third = link.run()
    assert third.time_s - second.time_s == pytest.approx(0.01066)
    assert (link.counts[1].sent_packets, link.counts[1].sent_bytes) == (30, 31_980)


def probe(number, version):
    echo = prober_process._ECHO.pack(8, 0, 0, number % 2**16, prober_process._MARK, 0, number)
    return ip_frame(ICMP[version], echo, version)


def survivors(link, sent, beside=()):
    for number, frame in enumerate(sent):
        link.send(0.01 * number, frame)
    rng = random.Random(0)
    for frame in beside:
        link.send(rng.uniform(0, 0.01 * len(sent)), frame)
    arrived = {arrival.frame for arrival in link.run()}
    return [frame in arrived for frame in sent]


@pytest.mark.parametrize("version", [4, 6])
def test_a_seed_loses_the_same_probes_whatever_else_is_sent(simulation, version):
    probes = [probe(number, version) for number in range(1000)]
    others = [ip_frame(OSPF, bytes(50)), datagram(0, 100)] * 500
    alone = survivors(simulation(seed=7).link(loss_share=0.2), probes)
    assert survivors(simulation(seed=7).link(lifetime=3, loss_share=0.2), probes[100:], others) == alone[100:]
    assert sum(alone) == pytest.approx(800, abs=4 * math.sqrt(1000 * 0.2 * 0.8))


def test_a_seed_loses_the_same_packets_of_a_users_flow_whatever_the_routers_send(simulation):
    sent = [datagram(number, 100) for number in range(1000)]
    multicast = datagram(0, 100, receiver=bytes.fromhex("01005e000016"))
    alone = survivors(simulation(seed=7).link(loss_share=0.2), sent)
    beside = [ip_frame(OSPF, bytes(50)), multicast] * 500
    assert survivors(simulation(seed=7).link(loss_share=0.2), sent, beside) == alone


@pytest.mark.parametrize("make", [lambda number: probe(number, 4), lambda number: datagram(number, 100)])
def test_losses_are_independent_between_seeds_links_and_successive_packets(simulation, make):
    sent = list(map(make, range(4000)))
    first, *others = (
        survivors(simulation(seed=seed).link(ends=ends, loss_share=0.3), sent)
        for seed, ends in ((0, (0, 1)), (1, (0, 1)), (0, (0, 2)), (0, (1, 0)))
    )
    for other in (*others, first[1:] + first[:1]):
        assert abs(statistics.correlation(first, other)) < 4 / math.sqrt(4000)


def test_a_link_that_is_made_again_does_not_repeat_its_losses(simulation):
    sent = [datagram(number, 100) for number in range(100)]
    first, second = (survivors(simulation().link(lifetime=count, loss_share=0.5), sent) for count in (0, 1))
    assert first != second


@pytest.mark.parametrize("is_summed", [False, True])
@pytest.mark.parametrize("version", [4, 6])
@pytest.mark.parametrize("protocol", [TCP, UDP])
def test_random_loss_takes_single_segments_and_leaves_valid_packets(simulation, protocol, version, is_summed):
    segments = [bytes([number]) * 999 for number in range(59)] + [bytes([59]) * 101]
    packet = frames.gso_packet(protocol, version, b"".join(segments), 999, FIN | PSH | ACK | CWR, is_summed)
    link = simulation().link(loss_share=0.2)
    for repeat in range(20):
        link.send(repeat, packet)
    delivered = 0
    for *_, frame in link.run():
        part = frames.checked_part(frame, protocol, version)
        first, last = part.payload[0], part.payload[-1]
        delivered += last - first + 1
        assert (part.payload, part.is_gso) == (b"".join(segments[first : last + 1]), last > first)
        assert part.ip_id == (7 + first if version == 4 else None)
        if protocol == TCP:
            assert int.from_bytes(part.transport_header[4:8]) == (frames.FIRST_SEQUENCE + 999 * first) % 2**32
            assert part.transport_header[13] == ACK | CWR * (first == 0) | (FIN | PSH) * (last == 59)
    assert delivered == 1200 - link.counts[1].dropped_random
    assert delivered == pytest.approx(960, abs=4 * math.sqrt(1200 * 0.2 * 0.8))


def test_a_timetable_holds_frames_then_sends_them_at_its_rate_and_opportunities(simulation):
    link = simulation(terminals=frozenset({1})).link(delay_s=0.003)
    link.timetable(1, 1, [(0, 0, 0, 0), (1, 8, 5, 0), (2, math.nan, 0, 1)], [1.0015, 1.0035])
    for number in range(4):
        link.send(0.5, datagram(number, 1000), row=2)
    link.send(2.5, datagram(4), row=2)
    assert times_s(link.run()) == [1.0095, 1.0095, 1.0115, 1.0115]
    assert link.counts[2].dropped_random == 1


@pytest.mark.parametrize("discipline", ["drop-tail", "codel", "fq_codel"])
def test_a_new_link_takes_over_the_queue_and_puts_stragglers_first(simulation, discipline):
    old, new = 2, 4
    links = simulation(terminals=frozenset({9}), terminal_queue=Queue(discipline))
    links.link(old - 1, ends=(0, 9)).link(new - 1, ends=(1, 9), at_s=1)
    links.timetable(9, 1, [(0, 0, 0, 0), (10, 8, 0, 0)])
    for row, number in ((old, 0), (new, 2), (old, 1), (new, 3)):
        links.send(2, datagram(number, 1000, receiver=bytes([2 * row] * 6)), row)
    links.remove(3, old)
    arrivals = links.run()
    assert [(row, frame[10], number_of(frame)) for _, row, frame in arrivals] == [
        (new, 2 * new, number) for number in range(4)
    ]
    assert times_s(arrivals) == [10, 10.001, 10.002, 10.003]
    assert links.counts[old].backlog_bytes == links.counts[new].backlog_bytes == 0


def test_a_frame_that_waits_for_its_opportunity_outlives_its_link(simulation):
    links = simulation(terminals=frozenset({9})).link(1, ends=(0, 9)).link(3, ends=(1, 9), at_s=1)
    links.timetable(9, 1, [(0, 8, 0, 0)], [5])
    links.send(2, datagram(0, receiver=bytes([4] * 6)), row=2)
    links.remove(3, row=1)
    links.send(4, datagram(1, receiver=bytes([8] * 6)), row=4)
    assert [(row, frame[10], number_of(frame)) for _, row, frame in links.run()] == [(4, 8, 0), (4, 8, 1)]
