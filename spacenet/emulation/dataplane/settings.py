"""The settings that all the links of a run share. One record carries them from the scenario to the shaper.

What changes from link to link, or during the run, is in state.py.
"""

from typing import NamedTuple

from spacenet.emulation.dataplane.state import ControlTraffic
from spacenet.links.queues import Queue


class LinkSettings(NamedTuple):
    queue: Queue = Queue()
    terminal_queue: Queue = Queue()
    """The links of `terminals` have this queue in place of the other."""
    terminals: frozenset[int] = frozenset()
    """The links of these nodes follow timetables, which only the relay can do."""
    control_traffic: ControlTraffic = ControlTraffic()
    bare_nodes: frozenset[int] = frozenset()
    """These nodes' devices have no htb, so no class for a user's qdisc and no count of control traffic."""
    seed: int = 0
    """The relay's random draws all follow from this number, which is below 2**64."""
    serialisation: bool = False
    """If this is true, a packet arrives later by its size over the rate. Only the relay can do that."""

    @property
    def mtu(self) -> int:
        return self.queue.mtu
