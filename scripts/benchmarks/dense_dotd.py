"""Implements DoTD with dense NumPy matrices, as the reference against which planner.py times DoTD."""

import time
from types import SimpleNamespace

import numpy as np

from spacenet.links.budget import isl_rate_mbps
from spacenet.links.sight import ATMOSPHERE_RADIUS_KM
from spacenet.planning.timeline import load_world
from spacenet.planning.world import NO_LINKS
from spacenet.scenario.loading import load_scenario
from spacenet.topology.dotd import dotd
from spacenet.topology.window import Window


def dense_dotd(window):
    settings, size = window.settings, window.satellites
    w1, w2 = settings.weights.capacity, settings.weights.latency
    history, total = np.zeros(size), np.zeros((size, size))
    linked, lasting = np.zeros((size, size), bool), np.ones((size, size), bool)
    max_rate_mbps = max_length_km = 0.0
    for time_s in window.slot_times_s:
        length_km, feasible = _geometry(window.position_km(time_s), settings.max_range_km)
        rate_mbps = isl_rate_mbps(window.radio, length_km)
        max_rate_mbps = max(max_rate_mbps, rate_mbps[feasible].max())
        max_length_km = max(max_length_km, length_km[feasible].max())
        worth = w1 * (rate_mbps / max_rate_mbps) + w2 * (1 - length_km / max_length_km)
        alpha = worth + (1 - w1 - w2) / settings.ports * linked + history
        linked = _select(alpha, feasible, settings.ports)
        history = (alpha * linked).sum(axis=1) / settings.ports
        total += alpha
        lasting &= feasible
    return np.argwhere(np.triu(_select(total, lasting, settings.ports)))


def _geometry(position_km, max_range_km):
    dot = position_km @ position_km.T
    radius_squared = dot.diagonal()[:, None]
    length_squared = np.maximum(radius_squared + radius_squared.T - 2 * dot, 1e-12)
    toward = radius_squared - dot
    along = np.clip(toward / length_squared, 0, 1)
    closest_squared = radius_squared - 2 * along * toward + along**2 * length_squared
    feasible = (length_squared < max_range_km**2) & (closest_squared > ATMOSPHERE_RADIUS_KM**2)
    np.fill_diagonal(feasible, False)
    return np.sqrt(length_squared), feasible


def _select(score, feasible, ports):
    low, high = np.nonzero(np.triu(feasible))
    order = np.argsort(-np.maximum(score[low, high], score[high, low]), kind="stable")
    linked, free = np.zeros_like(feasible), [ports] * len(score)
    for a, b in zip(low[order].tolist(), high[order].tolist(), strict=True):
        if free[a] and free[b]:
            free[a] -= 1
            free[b] -= 1
            linked[a, b] = linked[b, a] = True
    return linked


class _Frozen(SimpleNamespace):
    def __len__(self):
        return self.satellites


def slot_times_ms(elements):
    """Return the dense and the planner's time for a slot of S4, and whether their links agree.

    Each time is the best of three windows.
    """
    world, _ = load_world(load_scenario("s4", {"constellation.elements": elements}))
    settings = world.scenario.topology, world.scenario.radio, NO_LINKS
    times_s = Window(0.0, world.constellation, *settings).slot_times_s
    # SGP4 is the same for both, so it runs before the timing starts.
    positions_km = {time_s: world.constellation.position_ecef_km(time_s) for time_s in times_s}
    window = Window(
        0.0, _Frozen(satellites=world.nodes.satellites, position_ecef_km=positions_km.get), *settings
    )
    took_s, links = {dense_dotd: [], dotd: []}, {}
    for algorithm in [dense_dotd, dotd] * 3:
        started = time.perf_counter()
        links[algorithm] = algorithm(window)
        took_s[algorithm].append(time.perf_counter() - started)
    dense_ms, planner_ms = (1000 * min(runs_s) / len(times_s) for runs_s in took_s.values())
    return dense_ms, planner_ms, np.array_equal(*links.values())
