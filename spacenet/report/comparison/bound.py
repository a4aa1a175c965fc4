"""The least delay that any topology could give: every feasible link at once, with no limit on ports."""

import numpy as np

from spacenet.arrays import Floats
from spacenet.links.budget import LIGHT_KM_PER_S
from spacenet.links.sight import feasible_pairs
from spacenet.planning.conditions import Schedule
from spacenet.planning.world import NO_LINKS, World
from spacenet.progress import Progress
from spacenet.report.comparison.samples import Samples

_MOST_FLOWS_TO_PRUNE = 64


def bound_samples(world: World, schedule: Schedule, known_ms: Floats, progress: Progress) -> Samples:
    """`known_ms` is the delay of some path for each step and flow, or NaN. It only saves time."""
    # Under another cost the cheapest path is not the quickest, and would bound nothing.
    emulation = world.scenario.emulation.model_copy(update={"cost": "delay"})
    world = World(world.scenario.model_copy(update={"emulation": emulation}), world.constellation)
    samples, attached = Samples(world), NO_LINKS
    for step, time_s in enumerate(world.times_s):
        position_km, conditions = world.position_km(step), schedule.at(time_s)
        pairs, _ = feasible_pairs(
            _within_reach_km(world, position_km, known_ms[step]), world.scenario.topology.max_range_km
        )
        solved = world.solve(world.geometry(position_km, pairs), conditions, attached)
        attached = solved.ground.ends
        samples.add(step, solved.routes, position_km, conditions.weather_loss_db)
        progress("Finding the bound", step + 1, len(world.times_s))
    return samples


def _within_reach_km(world: World, position_km: Floats, known_ms: Floats) -> Floats:
    """Blank out each satellite that no path could pass through and still match the known one."""
    satellite_km = position_km[: world.nodes.satellites]
    if len(world.flows) > _MOST_FLOWS_TO_PRUNE:
        return satellite_km
    covered = np.isin(world.flows, world.geometry(position_km, NO_LINKS).overhead[:, 1]).all(axis=1)
    limit_km = np.nan_to_num(known_ms[covered] / 1000 * LIGHT_KM_PER_S, nan=np.inf) + 1
    offset_km = position_km[world.flows[covered]][:, :, None, :] - satellite_km
    via_km = np.linalg.norm(offset_km, axis=3).sum(axis=1)
    return np.where((via_km <= limit_km[:, None]).any(axis=0)[:, None], satellite_km, np.nan)
