"""Divides a network into islands of routers, and so chooses the order in which its first links come up."""

from collections import Counter
from collections.abc import Sequence

from scipy.cluster.hierarchy import DisjointSet

from spacenet.emulation.dataplane.state import Link

MOST_ROUTERS_AT_ONCE = 160
"""A network of up to this many routers comes up in one stage. It was found by trial with 907 routers."""


def find_islands(links: Sequence[Link], most_routers: int) -> DisjointSet:
    """Return connected groups of at most this many routers, chosen so that few links run between them."""
    islands = DisjointSet({node for link in links for node in link})
    while _merge_once(islands, links, most_routers):
        pass
    return islands


def start_up_stages(links: Sequence[Link]) -> list[list[Link]]:
    """Split the links into at most two stages, in which they are to come up.

    Each new adjacency makes both routers flood their state to every router that they can reach. So most
    adjacencies are formed while the network is still in islands, which a second stage joins.
    """
    islands = find_islands(links, MOST_ROUTERS_AT_ONCE)
    stages = ([link for link in links if islands.connected(*link) == inside] for inside in (True, False))
    return [stage for stage in stages if stage]


def tree_first_stages(links: Sequence[Link], islands: DisjointSet) -> list[list[Link]]:
    """Split the links into a tree for each island, the links that join those trees into one, and the rest.

    Over a tree, each router hears each announcement once. The second stage carries an island's announcements
    together, and in the third the routers find that they have nothing to tell each other.
    """
    joined = DisjointSet(islands)
    within = [link for link in links if islands.connected(*link) and joined.merge(*link)]
    between = [link for link in links if joined.merge(*link)]
    in_tree = {*within, *between}
    rest = [link for link in links if link not in in_tree]
    return [stage for stage in (within, between, rest) if stage]


def _merge_once(islands: DisjointSet, links: Sequence[Link], most_routers: int) -> bool:
    """Merge islands in pairs, and return whether any were merged.

    The most tightly tied pairs go first, so that few links are left between the big islands.
    """
    ties = Counter(tuple(sorted((islands[a], islands[b]))) for a, b in links if islands[a] != islands[b])
    size = {root: islands.subset_size(root) for pair in ties for root in pair}
    paired: set[int] = set()
    for a, b in sorted(ties, key=lambda pair: -ties[pair] / (size[pair[0]] * size[pair[1]])):
        if paired.isdisjoint((a, b)) and size[a] + size[b] <= most_routers:
            paired |= {a, b}
            islands.merge(a, b)
    return bool(paired)
