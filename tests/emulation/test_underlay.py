"""The bookkeeping of the links that cross between the machines of a cluster."""

from types import SimpleNamespace

from spacenet.emulation.dataplane.state import Direction, LinkState, Phase
from spacenet.emulation.machines.workers.handles import Member, WorkerHandle
from spacenet.emulation.machines.workers.underlay import Underlay

UNDERLAY_US = 2000


class NotedTunnels:
    """Stands in for a worker's tunnels, and holds those that the worker has been told of."""

    def __init__(self):
        self.by_link = {}

    def add(self, tunnels):
        self.by_link |= tunnels

    def forget(self, link):
        del self.by_link[link]


def two_machines():
    sites = [SimpleNamespace(name=f"m{number}", address=f"127.0.0.{number}") for number in (1, 2)]
    shaping, far = (
        WorkerHandle(number, Member(SimpleNamespace(site=site)), channel=None)
        for number, site in enumerate(sites)
    )
    for worker in (shaping, far):
        worker.tunnels = NotedTunnels()
        worker.port = 0
    shaping.member.delays_us[far.member] = far.member.delays_us[shaping.member] = UNDERLAY_US
    return Underlay([shaping, far]), shaping, far


def up(delay_us):
    return LinkState(Phase.UP, (Direction(delay_us, 100.0, 0.0, 10**5, 1),) * 2)


def test_a_removed_link_is_forgotten_and_gets_a_new_tunnel_when_it_returns_but_counts_once():
    underlay, shaping, far = two_machines()
    vnis = set()
    for _ in range(3):
        underlay.cross((3, 70), up(5000), shaping, far)
        underlay.cross((3, 70), up(5001), shaping, far)
        assert shaping.tunnels.by_link[3, 70].vni == far.tunnels.by_link[3, 70].vni
        vnis.add(far.tunnels.by_link[3, 70].vni)
        underlay.cross((3, 70), None, shaping, far)
        assert shaping.tunnels.by_link == far.tunnels.by_link == {}
    underlay.cross((3, 71), up(5000), shaping, far)
    assert len(vnis) == 3
    assert shaping.member.tunnels == far.member.tunnels == 2


def test_links_shorter_than_the_underlay_are_counted_once_each_even_after_they_have_gone():
    underlay, shaping, far = two_machines()
    for link, delay_us in (((1, 2), 1500), ((1, 2), 500), ((1, 3), 1900), ((1, 4), UNDERLAY_US)):
        underlay.cross(link, up(delay_us), shaping, far)
        underlay.cross(link, None, shaping, far)
    assert underlay.warnings() == [
        "The delay between m1 and m2, 2.00 ms, is longer than that of 2 of the links that cross there. Each "
        "is too slow by up to 1.50 ms one way. Use machines that are closer together, or fewer."
    ]
