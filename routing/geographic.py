"""This example is a next-hop function that does geographic forwarding. Try it with:

    spacenet plan s4 --set emulation.routing=routing/geographic.py:next_hops

Each node sends to the neighbour that is nearest to the destination. On its own, that rule often meets a dead
end in orbit. So routes are grown outwards from the destination, and only a neighbour with a route counts.
"""

from heapq import heappop, heappush
from math import dist


def next_hops(graph, destination):
    """Return a dict from each node that can reach the destination to its next hop."""

    def place(name):
        return [graph.nodes[name][axis] for axis in ("x_km", "y_km", "z_km")]

    hops = {destination: None}
    routed = [(0.0, destination)]
    while routed:
        _, nearest = heappop(routed)
        for neighbour in graph[nearest]:
            if neighbour not in hops:
                hops[neighbour] = nearest
                if graph.nodes[neighbour]["forwards"]:
                    heappush(routed, (dist(place(neighbour), place(destination)), neighbour))
    return hops
