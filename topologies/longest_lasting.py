"""This is an example algorithm, to copy and change.

It keeps the links in force that will last, and then adds the longest links that will last. Try it with:

spacenet compare s4 --algorithm topologies/longest_lasting.py:choose
"""


def choose(window):
    """Return the pairs of satellite indices to link until the next re-plan."""
    pairs, length_km = window.feasible_pairs(lasting=True)
    in_force = set(map(tuple, window.links_in_force.tolist()))
    candidates = sorted(
        zip(map(tuple, pairs.tolist()), length_km, strict=True),
        key=lambda candidate: (candidate[0] not in in_force, -candidate[1]),
    )
    free_ports = [window.settings.ports] * window.satellites
    links = []
    for (a, b), _ in candidates:
        if free_ports[a] and free_ports[b]:
            free_ports[a] -= 1
            free_ports[b] -= 1
            links.append((a, b))
    return links
