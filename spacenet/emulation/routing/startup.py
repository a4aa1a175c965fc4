"""Helps to start a network of routing daemons: it orders the links that come up, and waits for them."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TypeVar

from scipy.cluster.hierarchy import DisjointSet

from spacenet.common.progress import Progress
from spacenet.emulation.clock import Clock
from spacenet.emulation.dataplane.state import Link

T = TypeVar("T")

_POLL_EVERY_S = 0.02
_ISLAND_ROUTERS = 160
"""This limit on an island was found by trial with 907 routers. A smaller corridor comes up in one stage."""


@dataclass(frozen=True)
class Waiter:
    """Polls until things are ready, up to one deadline."""

    clock: Clock
    deadline_s: float
    """The deadline is a time on the monotonic clock."""
    meanwhile: Callable[[], object]
    progress: Progress

    def until_each(self, stage: str, items: Sequence[T], is_ready: Callable[[T], bool]) -> Sequence[T]:
        """Poll one item until it is ready, then the next. Return the items that are left at the deadline."""
        for done, item in enumerate(items):
            while not is_ready(item):
                began_s = self.clock.monotonic_s()
                self.meanwhile()
                if began_s > self.deadline_s:
                    return items[done:]
                self.progress(stage, done, len(items))
                # With many nodes, polling is itself costly, and takes the CPU from what is being waited for.
                self.clock.sleep(max(_POLL_EVERY_S, 10 * (self.clock.monotonic_s() - began_s)))
            self.progress(stage, done + 1, len(items))
        return []


def start_up_stages(links: Sequence[Link]) -> list[list[Link]]:
    """Split the links into at most two stages, in which they are to come up.

    Each new adjacency makes both routers flood their state to every router that they can reach. So most
    adjacencies are formed while the network is still in islands, which a second stage joins.
    """
    islands = DisjointSet({node for link in links for node in link})
    while _merge_once(islands, links):
        pass
    stages = ([link for link in links if islands.connected(*link) == inside] for inside in (True, False))
    return [stage for stage in stages if stage]


def _merge_once(islands: DisjointSet, links: Sequence[Link]) -> bool:
    """Merge islands in pairs, and return whether any were merged.

    The most tightly tied pairs go first, so that few links are left between the big islands.
    """
    ties = Counter(tuple(sorted((islands[a], islands[b]))) for a, b in links if islands[a] != islands[b])
    size = {root: islands.subset_size(root) for pair in ties for root in pair}
    paired: set[int] = set()
    for a, b in sorted(ties, key=lambda pair: -ties[pair] / (size[pair[0]] * size[pair[1]])):
        if paired.isdisjoint((a, b)) and size[a] + size[b] <= _ISLAND_ROUTERS:
            paired |= {a, b}
            islands.merge(a, b)
    return bool(paired)
