"""This is the model of docs/reference/model.md in plain, slow Python, to compare the planner with.

It shares no code with the planner. Sums run in the order in which the equations write them, as the planner's
do, because in a symmetric shell the last bit of a score can decide between two pairs.
"""

import math
from collections import Counter, defaultdict
from itertools import combinations, permutations

from scipy.optimize import linprog


def length_km(p, q):
    dx, dy, dz = (b - a for a, b in zip(p, q, strict=True))
    return math.sqrt(dx * dx + dy * dy + dz * dz)


def clearance_km(p, q):
    """Return how close the segment from p to q comes to the Earth's centre.

    That is the altitude of the triangle of p, q and the centre, unless the altitude's foot is off the
    segment. Then it is the distance of the nearer end.
    """
    side_km, p_km, q_km = length_km(p, q), math.hypot(*p), math.hypot(*q)
    if side_km**2 <= abs(p_km**2 - q_km**2):
        return min(p_km, q_km)
    cross = (p[1] * q[2] - p[2] * q[1], p[2] * q[0] - p[0] * q[2], p[0] * q[1] - p[1] * q[0])
    return math.hypot(*cross) / side_km


def feasible(positions, max_range_km):
    """Return {(low, high): length in km} for the pairs that are in sight (C3) and in range (C4)."""
    lengths_km = {}
    for (i, p), (j, q) in combinations(enumerate(positions), 2):
        if math.dist(p, q) < max_range_km + 1:
            length = length_km(p, q)
            if length < max_range_km and clearance_km(p, q) > 6378 + 50:
                lengths_km[i, j] = length
    return lengths_km


def select(score, ports):
    """Return the set of (low, high) links that Eq. 15 chooses from {(i, j): score}."""
    links, ports_used = set(), Counter()
    for i, j in sorted(score, key=lambda pair: (-score[pair], min(pair), max(pair))):
        link = min(i, j), max(i, j)
        if link not in links and ports_used[i] < ports and ports_used[j] < ports:
            links.add(link)
            ports_used.update(link)
    return links


def window_scores(slots, in_force, rate_of, *, ports, w1, w2, max_range_km):
    """Return {(i, j): score} for the ordered pairs that are feasible in every slot.

    Each of `slots` is a list of the satellites' positions.
    """
    churn = max(0, 1 - w1 - w2) / ports
    history, phi = defaultdict(float), set(in_force)
    max_rate = max_length = 0
    total, times_feasible = defaultdict(float), Counter()
    for positions in slots:
        lengths = feasible(positions, max_range_km)
        rates = {pair: rate_of(length) for pair, length in lengths.items()}
        max_rate = max([max_rate, *rates.values()])  # Eq. 12
        max_length = max([max_length, *lengths.values()])
        alpha = {}
        for pair, length in lengths.items():
            # Eq. 11. Latency is length over c, and c cancels.
            rate_share = rates[pair] / max_rate if max_rate else 0
            latency_share = length / max_length if max_length else 0
            worth = w1 * rate_share + w2 * (1 - latency_share) + churn * (pair in phi)  # Eq. 13
            for i, j in permutations(pair):
                alpha[i, j] = worth + history[j]  # Eq. 14
                total[i, j] += alpha[i, j]
                times_feasible[i, j] += 1
        phi = select(alpha, ports)
        gained = defaultdict(float)
        for i, j in sorted([*phi, *((j, i) for i, j in phi)]):
            gained[i] += alpha[i, j]
        history = defaultdict(float, {i: value / ports for i, value in gained.items()})  # Eq. 16
    return {
        (i, j): total[i, j] / len(slots) + churn * ((min(i, j), max(i, j)) in in_force)
        for (i, j), times in times_feasible.items()
        if times == len(slots)
    }


def dotd(slots, in_force, rate_of, **settings):
    return select(window_scores(slots, in_force, rate_of, **settings), settings["ports"])


def shannon_mbps(range_km, gain_db, *, ghz=12.2, mhz=100, watts=10, kelvin=290):
    """Return a link's capacity by a link budget in decibels, with a radio handbook's constants."""
    path_loss_db = 92.44778 + 20 * math.log10(ghz) + 20 * math.log10(range_km)
    noise_dbw = -228.59917 + 10 * math.log10(kelvin * mhz * 1e6)
    snr_db = 10 * math.log10(watts) + gain_db - path_loss_db - noise_dbw
    return mhz * math.log2(1 + 10 ** (snr_db / 10))


def station_km(lat_deg, lon_deg):
    """Return the position of a point on the WGS-84 ellipsoid, worked out from its reduced latitude."""
    a_km, b_km, lon = 6378.137, 6356.752314245, math.radians(lon_deg)
    reduced = math.atan(b_km / a_km * math.tan(math.radians(lat_deg)))
    across_km = a_km * math.cos(reduced)
    return across_km * math.cos(lon), across_km * math.sin(lon), b_km * math.sin(reduced)


def elevation_deg(station, satellite):
    """Return the satellite's angle above the plane that touches the ellipsoid at the station."""
    normal = [
        value / axis**2 for value, axis in zip(station, (6378.137, 6378.137, 6356.752314245), strict=True)
    ]
    up = sum(n * (b - a) for n, a, b in zip(normal, station, satellite, strict=True)) / math.hypot(*normal)
    return math.degrees(math.asin(min(1, up / math.dist(station, satellite))))


def max_min_by_lp(paths, capacity, demands):
    """Return the flows' max-min fair rates, found by a sequence of linear programs.

    Each round raises the lowest rate as far as it goes, and fixes the flows that then cannot rise.
    """
    count = len(paths)
    limited = [link for link, limit in capacity.items() if limit < math.inf]
    rows = [[float(link in path) for path in paths] + [0.0] for link in limited]
    fixed = {}

    def highest(variable, least_level):
        free = [flow for flow in range(count) if flow not in fixed]
        above_level = [[-float(column == flow) for column in range(count)] + [1.0] for flow in free]
        bounds = [(fixed[f] - 1e-9, fixed[f]) if f in fixed else (0, demands[f]) for f in range(count)]
        cost = [-float(column == variable) for column in range(count + 1)]
        limits = [capacity[link] for link in limited] + [0] * len(free)
        return -linprog(cost, rows + above_level, limits, bounds=[*bounds, (least_level, None)]).fun

    while len(fixed) < count:
        level = highest(count, -1)
        free = set(range(count)) - set(fixed)
        fixed.update({flow: level for flow in free if highest(flow, level - 1e-9) < level + 1e-6})
    return [fixed[flow] for flow in range(count)]
