"""No frame may harm the relay, however short or odd. The sanitizers watch each of these seeded runs."""

import os
import random

import pytest

from spacenet.links.queues import Queue
from tests.relay import frames
from tests.relay.frames import ECT, TCP, UDP
from tests.relay.simulation import OSPF

SEEDS = range(int(os.environ.get("SPACENET_FUZZ_SEEDS", "8")))
DISCIPLINES = ["drop-tail", "drop-front", "codel", "fq_codel"]
DELAYS_S = {1: 0.01, 2: 0.01, 3: 0.002, 4: 0.002, 5: 0.02, 6: 0.02}


def well_formed_frames():
    for version in (4, 6):
        yield frames.ip_frame(OSPF, bytes(40), version)
        yield frames.ip_frame(1, bytes(8) + b"SpaceNet" + bytes(12), version, ECT)
        for protocol in (TCP, UDP):
            for is_summed in (False, True):
                yield frames.gso_packet(protocol, version, bytes(900), 100, is_summed=is_summed, ecn=ECT)


WELL_FORMED = list(well_formed_frames())


def odd_frame(rng):
    """Return a frame with damaged headers, which is what reaches the deepest into the parser."""
    frame = bytearray(rng.choice(WELL_FORMED))
    for _ in range(rng.choice([0, 0, 0, 1, 2, 3])):
        frame[22:22] = b"\x81\x00\x00\x01"
    for _ in range(rng.randrange(4)):
        place = rng.randrange(rng.choice([10, 30, min(100, len(frame))]))
        frame[place] = rng.choice([0, 1, 4, 5, 0x45, 0x4F, 0x80, 0xF0, 0xFF, rng.randrange(256)])
    if rng.random() < 0.002:
        return bytes(frame.ljust(65_600, b"\xff"))
    return bytes(frame[: rng.choice([len(frame), rng.randrange(120)])])


def test_every_prefix_of_a_frame_is_carried_whole_unless_it_has_no_ethernet_header(simulation):
    prefixes = [frame[:length] for frame in WELL_FORMED for length in range(min(130, len(frame)))]
    link = simulation(queue=Queue("fq_codel")).link()
    for number, prefix in enumerate(prefixes):
        link.send(number, prefix)
    assert [frame for *_, frame in link.run()] == [prefix for prefix in prefixes if len(prefix) >= 24]


def troubled_links(simulation, seed, rng):
    """Return three links, two of them a terminal's, that change, fail and are made again for ten seconds."""
    queue = Queue(DISCIPLINES[seed % 4], size_packets=rng.choice([None, 300]), ecn=seed % 8 > 3)
    links = simulation(
        queue=queue, terminal_queue=queue, terminals=frozenset({9}), serialisation=seed % 3 == 0
    )
    ends_by_row = {1: (0, 1), 3: (0, 9), 5: (1, 9)}
    for row, ends in ends_by_row.items():
        links.link(row, ends, buffer_bytes=1e5, delay_s=DELAYS_S[row])
    for sender in (0, 1):
        spans = [(0.1 * span, rng.choice([0, 2, 20]), rng.random(), 0.02) for span in range(100)]
        links.timetable(9, sender, [*spans, (10, 50, 0, 0)], sorted(rng.uniform(0, 5) for _ in range(2000)))
    for _ in range(40):
        shape = {"rate_mbps": rng.uniform(0.5, 5), "buffer_bytes": rng.choice([5e3, 1e6])}
        row = rng.randint(1, 6)
        links.shape(
            row, rng.uniform(0, 10), delay_s=DELAYS_S[row], loss_share=0.05, is_up=rng.random() < 0.9, **shape
        )
    for row, ends in ends_by_row.items():
        links.link(row, ends, at_s=rng.uniform(0, 10), buffer_bytes=1e6, delay_s=DELAYS_S[row])
    return links


@pytest.mark.parametrize("seed", SEEDS)
def test_every_packet_is_delivered_once_or_counted_by_its_cause(simulation, seed):
    rng = random.Random(seed)
    links = troubled_links(simulation, seed, rng)
    sent = 0
    for _ in range(3000):
        segments = [(sent := sent + 1).to_bytes(500) for _ in range(rng.randint(2, 20))]
        packet = frames.gso_packet(UDP, 4, b"".join(segments), 500, ecn=rng.choice([0, ECT]))
        links.send(rng.uniform(0, 10), packet, rng.randint(1, 6))
    payloads = b"".join(frames.checked_part(frame, UDP, 4).payload for *_, frame in links.run())
    numbers = [int.from_bytes(payloads[start : start + 500]) for start in range(0, len(payloads), 500)]
    dropped = sum(
        counts.dropped_queue + counts.dropped_random + counts.dropped_down for counts in links.counts.values()
    )
    assert len(set(numbers)) == len(numbers) == sent - dropped
    assert links.behind_s == 0, "the simulated relay is never late"


@pytest.mark.parametrize("seed", SEEDS)
def test_odd_frames_cross_queues_losses_and_handovers(simulation, seed):
    rng = random.Random(seed)
    links = troubled_links(simulation, seed, rng)
    for _ in range(20_000):
        links.send(rng.uniform(0, 10), odd_frame(rng), rng.randint(1, 6))
    assert len(links.run()) > 3000
    assert {counts.backlog_bytes for counts in links.counts.values()} == {0}
    assert sum(counts.dropped_queue for counts in links.counts.values()) > 0
