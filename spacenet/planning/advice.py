"""This module explains why a station has no link or a flow has no path, and which key would mend that."""

import math

import numpy as np
from sgp4.earth_gravity import wgs72

from spacenet.common.arrays import Floats, Ints
from spacenet.links.sight import feasible_pairs, horizon_km, measure_links
from spacenet.planning.conditions import Conditions
from spacenet.planning.network import LEAST_RATE_MBPS
from spacenet.planning.nodes import POP
from spacenet.planning.timeline import Timeline
from spacenet.planning.world import NO_LINKS, World

NONE_OVERHEAD = ""
"""This is the cause when no satellite is overhead. `coverage_advice` gives the remedy."""

_TOO_WEAK = f"below {1000 * LEAST_RATE_MBPS:g} kbit/s, at which a link counts as down"
_MOST_SATELLITES_TO_TRY = 2000
"""Trying every link in sight takes about a tenth of a second at this size, and grows with its square."""


def why_unlinked(timeline: Timeline, station: int, step: int) -> str:
    """Return a sentence that says why a station has no link at a step, or NONE_OVERHEAD."""
    world = timeline.world
    if world.nodes.roles[station] is POP:
        return "Faults leave it no gateway."
    geometry = world.geometry(step, world.position_km(step), NO_LINKS)
    overhead = geometry.sky.overhead(np.array([station]))
    working = overhead[timeline.schedule.at(world.times_s[step]).unaffected(overhead)]
    if not len(overhead):
        return NONE_OVERHEAD
    if not len(working):
        return "Faults leave it no satellite."
    if world.ground_links(step, working, geometry.position_km, Conditions()).can_carry.any():
        return f"The weather takes its rate {_TOO_WEAK}."
    return f"The link budget gives it a rate {_TOO_WEAK}. Raise radio.transmit_power_w or the gains."


def coverage_advice(world: World, station: int, step: int) -> str:
    """Return a sentence that says how to get a satellite over a station that has none."""
    name = world.nodes.labels[station]
    ground = world.scenario.ground
    place = world.scenario.places[name]
    has_own_mask = place.min_elevation_deg is not None
    key = (
        f"{'stations' if name in world.scenario.stations else 'gateways'}.{name}.min_elevation_deg"
        if has_own_mask
        else "ground.min_elevation_deg"
    )
    mask_deg = float(world.sites.min_elevation_deg[station - world.nodes.satellites])
    lat_deg = world.motion.place_at(station - world.nodes.satellites, world.times_s[step])[0]
    if abs(lat_deg) > (reach_deg := _reach_deg(world, 0.0)):
        return (
            f"The constellation does not reach latitude {lat_deg:g}°: its satellites rise only up to "
            f"about {reach_deg:.0f}°. Use higher or more inclined orbits."
        )
    remedies = [f"lower {key} (now {mask_deg:g})"] if mask_deg > 0 else []
    if (limit_km := world.scenario.effective_ground.max_range_km) is not None:
        key = "ground.max_range_km" if limit_km == ground.max_range_km else "links.ground.range_km"
        remedies.append(f"raise {key} (now {limit_km:g})")
    is_in_reach = abs(lat_deg) <= _reach_deg(world, max(mask_deg, 0))
    remedies.append("use more satellites" if is_in_reach else "use higher or more inclined orbits")
    advice = ", or ".join(remedies)
    return f"{advice[0].upper()}{advice[1:]}."


def _reach_deg(world: World, elevation_deg: float) -> float:
    """Return the highest latitude from which any satellite can reach this elevation.

    That is the satellite's own highest latitude, plus the radius of its footprint.
    """
    orbits = [
        (elements.inclination_deg, elements.altitude_km, elements.eccentricity)
        for elements in world.constellation.elements
    ]
    inclination_deg, altitude_km, eccentricity = np.array(orbits).T
    apogee_radii = np.maximum((1 + altitude_km / wgs72.radiusearthkm) * (1 + eccentricity), 1)
    footprint_deg = (
        np.degrees(np.arccos(math.cos(math.radians(elevation_deg)) / apogee_radii)) - elevation_deg
    )
    return float((90 - abs(90 - inclination_deg) + footprint_deg).max())


def why_partitioned(timeline: Timeline, flow: int, step: int) -> str:
    """Return the reason why no path joins a flow's ends at a step, or what to change so that one does."""
    world = timeline.world
    position_km = timeline.world.position_km(step)
    scenario = world.scenario
    intended = timeline.intended.at(step)
    if _path(timeline, flow, step, position_km, intended):
        if timeline.schedule.at(world.times_s[step]) == Conditions():
            return (
                "Earlier flows leave no gateway or relay an antenna to spare. Raise ground.gateway_antennas."
            )
        return "Faults or weather cut every path."
    if timeline.named_algorithm.name == "none" and world.nodes.forwards[world.nodes.satellites :].any():
        return (
            "With topology.algorithm: none, each satellite on the way must see a gateway or a relay that has "
            "an antenna to spare. Add some nearer, or lower their elevation mask."
        )
    if timeline.named_algorithm.name == "none":
        hint = "" if scenario.ground.selection == "route" else " ground.selection: route looks for one."
        return (
            f"With topology.algorithm: none, both ends need the same satellite: stations relay only with "
            f"`role: relay`.{hint}"
        )
    if POP in (world.nodes.roles[end] for end in world.flows[flow]):
        return "No satellite in reach sees a gateway with an antenna to spare. Add gateways or links."
    if not world.geometry(step, position_km, intended).isls.can_carry.all():
        return f"Links in orbit have rates {_TOO_WEAK}. Raise radio.transmit_power_w or the gains."
    satellite_km = position_km[: world.nodes.satellites]
    limit_km = scenario.effective_topology.max_range_km
    key = "topology.max_range_km" if limit_km == scenario.topology.max_range_km else "links.isl.range_km"
    limit = f"{key} (now {limit_km:g})"
    if len(satellite_km) > _MOST_SATELLITES_TO_TRY:
        can_bind = (2 * horizon_km(satellite_km) > limit_km).any()
        return f"Try another algorithm or more ports{f', or raise {limit}' if can_bind else ''}."
    if _path(timeline, flow, step, position_km, feasible_pairs(satellite_km, limit_km)[0]):
        return "Try another algorithm or more ports."
    if path := _path(timeline, flow, step, position_km, feasible_pairs(satellite_km, math.inf)[0]):
        longest_km = measure_links(position_km, np.column_stack((path[:-1], path[1:])))[0].max()
        return f"Raise {limit}: links of up to {math.ceil(longest_km):,} km would join them."
    return "No links in sight would join them. Use more satellites, or higher ones."


def _path(timeline: Timeline, flow: int, step: int, position_km: Floats, isls: Ints) -> tuple[int, ...]:
    """Return the satellites of the flow's path over these links, with no fault and a clear sky."""
    world = timeline.world
    geometry = world.geometry(step, position_km, isls)
    flows = world.flows[[flow]]
    return world.solve(geometry, Conditions(), timeline.ground.at(step), flows=flows).routes.path(0)
