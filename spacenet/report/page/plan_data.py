"""Gives the page what was planned: the nodes' positions, the links, and each flow's paths."""

import numpy as np

from spacenet.links import budget
from spacenet.links.models import RadioLink, link_model
from spacenet.planning.intervals import LinkIntervals
from spacenet.readers.units import instant_text
from spacenet.report.assets import land_rings
from spacenet.report.inputs import Ranking, ReportInputs, links_lost
from spacenet.report.page.packing import Data, counts, floats
from spacenet.report.page.selection import KEYFRAME_MARGIN, KEYFRAME_S, PageSelection
from spacenet.results.link_rates import sample_lengths_km, sample_losses_db
from spacenet.results.reading import FlowPaths
from spacenet.scenario.network import LINK_KINDS, LinkKind

# This holds the tracks to about 2 MB of the page.
MOST_TRACK_POSITIONS = 100_000


def plan_data(inputs: ReportInputs, selection: PageSelection) -> Data:
    world, nodes = selection.world, selection.world.nodes
    return {
        "start": instant_text(world.constellation.start),
        "durationS": world.scenario.duration_s,
        "stepS": world.scenario.step_s * selection.stride,
        "steps": selection.steps,
        "firstStep": world.step_at(inputs.time_s) // selection.stride,
        "firstFlow": selection.flows.index(inputs.flow) if inputs.flow else 0,
        "sky": _sky(selection),
        "radio": _radio(selection),
        "flows": [[int(selection.place[nodes.find(name)]) for name in flow] for flow in selection.flows],
        "runs": [
            {
                "name": run.path.name if inputs.ranking else run.summary["algorithm"],
                "links": _links(selection, links),
                "flows": [_flow_paths(selection, paths[flow]) for flow in selection.flows],
            }
            for run, links, paths in zip(selection.runs, selection.links, selection.paths, strict=True)
        ],
        "comparison": inputs.ranking and _comparison(inputs.ranking, selection),
        "land": [floats(ring) for ring in land_rings()],
    }


def _comparison(ranking: Ranking, selection: PageSelection) -> Data:
    return {
        "delayQuantilesMs": [floats(quantiles) for quantiles in ranking.delay_quantiles_ms],
        "linksLost": [counts(links_lost(run)[:: selection.stride]) for run in ranking.runs],
    }


def _sky(selection: PageSelection) -> Data:
    """Return the nodes' names and positions. The page interpolates satellites between keyframes."""
    world, nodes = selection.world, selection.world.nodes
    satellites = np.flatnonzero(selection.shown[: nodes.satellites])
    frames = [world.constellation.position_ecef_km(at_s)[satellites] for at_s in selection.keyframe_times_s]
    if decaying := int(np.isnan(frames).any(axis=(0, 2)).sum()):
        selection.notes.append(f"{decaying:,} decaying satellites only until some minutes before their end")
    return {
        "names": [*map(nodes.name, satellites.tolist()), *nodes.stations],
        "numbers": world.constellation.numbers[satellites].tolist(),
        "roles": [role.name for role in nodes.roles[nodes.satellites :]],
        "keyframeS": KEYFRAME_S,
        "keyframeMargin": KEYFRAME_MARGIN,
        "keyframesKm": floats(frames),
        "stationsKm": floats(world.position_km(0)[nodes.satellites :], double=True),
        "tracks": [_track(selection, row) for row in world.motion.courses],
    }


def _track(selection: PageSelection, row: int) -> Data:
    """Return a moving station's positions at even intervals: at every step, unless those are too many."""
    world, courses = selection.world, selection.world.motion.courses
    stride = selection.stride * -(-selection.steps * len(courses) // MOST_TRACK_POSITIONS)
    every_s = stride * world.scenario.step_s
    times_s = every_s * np.arange(-(-len(world.times_s) // stride) + 1, dtype=np.float64)
    node = int(selection.place[world.nodes.satellites + row])
    return {"node": node, "everyS": every_s, "km": floats(courses[row].positions_km(times_s))}


def _radio(selection: PageSelection) -> Data:
    """Return what the page needs to work out the rate of whichever link the reader points at."""
    scenario = selection.world.scenario
    one_km = np.ones(1)
    spells = sorted(selection.runs[0].schedule.weather, key=lambda spell: spell.start_s)
    return {
        "lightKmPerS": budget.LIGHT_KM_PER_S,
        "bandwidthMhz": scenario.radio.bandwidth_mhz,
        "islMbpsAt1Km": float(link_model(scenario, "isl").rate_mbps(one_km, 0.0)[0, 0]),
        "groundMbpsAt1Km": float(link_model(scenario, "ground").rate_mbps(one_km, 0.0)[0, 0]),
        "curves": {kind: _rate_curves(selection, kind) for kind in LINK_KINDS},
        "fibre": {"stretch": scenario.ground.fibre_stretch, "mbps": scenario.ground.fibre_mbps},
        "capMbps": scenario.emulation.max_rate_mbps,
        "weather": [
            {
                "station": int(selection.place[spell.station]),
                "lossDb": spell.loss_db,
                "rainDb": floats(selection.world.fading.by_elevation_db(spell) if spell.rain_mm_h else []),
                "startS": spell.start_s,
                "endS": min(spell.end_s, scenario.duration_s),
            }
            for spell in spells
        ],
    }


def _rate_curves(selection: PageSelection, kind: LinkKind) -> Data | None:
    """Return the slower direction's rate by length, for each weather loss.

    The radio model gives None, because the page has its formula.
    """
    if isinstance(model := link_model(selection.world.scenario, kind), RadioLink):
        return None
    length_km = sample_lengths_km(selection.world, kind)
    losses_db = sample_losses_db(selection.world, selection.runs[0].schedule, kind)
    rates_mbps = [model.rate_mbps(length_km, loss_db).min(axis=1).round(3).tolist() for loss_db in losses_db]
    return {"stepKm": float(length_km[1] - length_km[0]), "lossesDb": losses_db, "mbps": rates_mbps}


def _links(selection: PageSelection, intervals: LinkIntervals) -> Data:
    ends = selection.place[intervals.links]
    return {"ends": counts(ends), "start": counts(intervals.start), "end": counts(intervals.end)}


def _flow_paths(selection: PageSelection, flow: FlowPaths) -> Data:
    """Return a flow's planned paths. A path lasts for many steps, so each is stored only once."""
    shown_steps = slice(None, None, selection.stride)
    distinct = {path: index for index, path in enumerate(dict.fromkeys(flow.paths[shown_steps]))}
    return {
        "status": counts(flow.status[shown_steps]),
        "oneWayMs": floats(flow.one_way_ms[shown_steps]),
        "bottleneckMbps": floats(flow.bottleneck_mbps[shown_steps]),
        "pathOfStep": counts([distinct[path] for path in flow.paths[shown_steps]]),
        "pathOffsets": counts(np.cumsum([0, *map(len, distinct)])),
        "pathNodes": counts(selection.place[[satellite for path in distinct for satellite in path]]),
    }
