"""A relay that is late keeps the links' times, puts data first, and owns up to what it drops."""

import pytest

from tests.relay.frames import datagram, ip_frame
from tests.relay.simulation import OSPF

HELLO = ip_frame(OSPF, bytes(44))


def three_links(simulation, **shape):
    path = simulation()
    for row in (1, 3, 5):
        path.link(row, ends=(row, row + 1), **shape)
    path.route(1, 3)
    path.route(3, 5)
    return path


def test_a_stall_in_mid_path_does_not_delay_the_arrival(simulation):
    path = three_links(simulation, delay_s=0.01)
    path.send(1, datagram(0))
    path.stall(1.005, 0.02)
    assert [arrival.time_s for arrival in path.run()] == pytest.approx([1.03])
    assert path.behind_s == pytest.approx(0.02)


def test_a_relay_far_behind_refuses_new_data_and_forwards_the_rest_even_if_all_look_alike(simulation):
    path = three_links(simulation, delay_s=0.01, rate_mbps=10_000)
    for _ in range(400):
        path.send(1, datagram(0, 100))
    path.stall(1.001, 0.1)
    for _ in range(30):
        path.send(1.05, datagram(0, 100))
    assert len(path.run()) == 400
    assert [path.counts[row].dropped_emulator for row in (1, 3, 5)] == [30, 0, 0]


def test_a_flood_of_the_routers_neither_holds_up_nor_costs_data(simulation):
    link = simulation().link(delay_s=0.01)
    for _ in range(2000):
        link.send(1, HELLO)
    link.send(1.001, datagram(0))
    link.stall(1.002, 0.2)
    link.send(1.1, datagram(1))
    frames = [frame for *_, frame in link.run()]
    assert (len(frames), frames[0], frames[-1]) == (2002, datagram(0), datagram(1))


def test_the_routers_frames_are_refused_only_when_they_are_a_second_overdue(simulation):
    delivered = []
    for stall_s in (0.9, 1.1):
        link = simulation().link(delay_s=0.01)
        for _ in range(400):
            link.send(1, HELLO)
        link.stall(1.001, stall_s)
        link.send(1.5, HELLO)
        delivered.append(len(link.run()))
    assert delivered == [401, 400]


@pytest.mark.parametrize("is_stalled", [False, True])
def test_an_overflow_is_the_emulators_only_after_a_stall(simulation, is_stalled):
    link = simulation().link(buffer_bytes=15_140)
    if is_stalled:
        link.stall(0.9, 0.2)
    for number in range(50):
        link.send(1, datagram(number))
    lost = 50 - len(link.run())
    counts = link.counts[1]
    assert lost > 30
    assert (counts.dropped_queue, counts.dropped_emulator) == ((0, lost) if is_stalled else (lost, 0))
