"""Among background routers, BIRD's foreground ticks again and again until the flows follow a handover."""

import math
from types import SimpleNamespace

import pytest

from spacenet.emulation.routing.bird import BirdRouter
from spacenet.emulation.routing.link_state import Timers

FOREGROUND, BACKGROUND = {0, 1, 2}, {3, 4}


class LateFlooding(BirdRouter):
    """These routers hear of new costs at a given time, and use them from their next tick on."""

    def __init__(self, flooded_s):
        self.now_s = 0.0
        self.ticks_s = []
        self._flooded_s = flooded_s
        clock = SimpleNamespace(monotonic_s=lambda: self.now_s, sleep=self._sleep)
        self.context = SimpleNamespace(clock=clock, stopped_nodes=set())
        self._specs = dict.fromkeys(FOREGROUND | BACKGROUND)
        self._background = BACKGROUND
        self._timers = Timers(1, 4, 2, 0, 50)
        self._tick_due_s = 0.15
        self._tick_until_s = math.inf
        self._network = "the new state"

    def has_converged(self, network):
        return any(tick_s >= self._flooded_s for tick_s in self.ticks_s)

    def _sleep(self, duration_s):
        self.now_s += duration_s

    def _reload(self, nodes):
        assert set(nodes) == FOREGROUND
        self.ticks_s.append(self.now_s)


@pytest.mark.parametrize(("flooded_s", "ticks"), [(0.05, 1), (0.2, 2), (0.55, 4), (math.inf, 6)])
def test_the_ticks_end_once_the_flows_have_moved_or_the_routers_own_tick_is_near(flooded_s, ticks):
    router = LateFlooding(flooded_s)
    router._tick_until_followed("the new state")
    assert router.ticks_s == pytest.approx([0.15 * number for number in range(1, ticks + 1)], abs=0.055)
    assert router.now_s == router.ticks_s[-1] < 1
