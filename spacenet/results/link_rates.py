"""Stores a user's link model in a run folder.

The model's file is copied, so that the run can be repeated. Its rates are also sampled into a table, so that
the folder can be read without running the user's code.
"""

import math
from collections import defaultdict
from pathlib import Path

import numpy as np

from spacenet.common.arrays import Floats
from spacenet.links.budget import NEAREST_KM
from spacenet.links.models import SampledLink, UserLink, link_model, loss_percent
from spacenet.planning.conditions import Schedule
from spacenet.planning.timeline import Timeline
from spacenet.planning.world import World
from spacenet.results.folder import RunFolder
from spacenet.results.tables import COLUMNS, damaged, finite, read_table, write_rows
from spacenet.scenario.network import LINK_KINDS, LinkKind, LinkSpec, LinkSpecs, split_plugin
from spacenet.scenario.schema import Scenario

_FILE = "link_rates.csv"
_SAMPLES = 2001
_RAIN_SAMPLES = 41
# These are distances from the Earth's centre, with a margin for stations off sea level and for SGP4's
# short-period variations.
_LOWEST_GROUND_KM, _HIGHEST_GROUND_KM = 6350.0, 6400.0


def keep_link_models(folder: RunFolder, timeline: Timeline) -> LinkSpecs:
    """Copy and sample each user link model, and return a `links` key that points at the copies."""
    scenario = timeline.world.scenario
    rows = []
    copies: dict[str, LinkSpec] = {}
    for kind in LINK_KINDS:
        if isinstance(model := link_model(scenario, kind), UserLink):
            name = f"{kind}-model/{model.code.path.name}"
            folder.write_bytes(name, model.code.source)
            copies[kind] = scenario.links.of(kind).model_copy(
                update={"model": f"{name}:{model.code.function}"}
            )
            length_km = sample_lengths_km(timeline.world, kind)
            for loss_db in sample_losses_db(timeline.world, timeline.schedule, kind):
                curve = np.column_stack((length_km, model.unchecked_mbps(length_km, loss_db)))
                # Samples with no valid rate can be left out, because planning showed that no link has such a
                # length.
                usable = curve[(np.isfinite(curve) & (curve > 0)).all(axis=1)]
                rows += [[kind, loss_db, *(f"{value:.9g}" for value in row)] for row in usable.tolist()]
    if copies:
        with folder.replacing(_FILE) as file:
            write_rows(file, [COLUMNS[_FILE], *rows])
    return scenario.links.model_copy(update=copies)


def sample_lengths_km(world: World, kind: LinkKind) -> Floats:
    """Return evenly spaced lengths, up to the longest that a link of this kind can be."""
    scenario, elements = world.scenario, world.constellation.elements
    radius_km = max((orbit.altitude_km + _HIGHEST_GROUND_KM) * (1 + orbit.eccentricity) for orbit in elements)
    horizon_km = math.sqrt(radius_km**2 - _LOWEST_GROUND_KM**2)
    if kind == "isl":
        longest_km = min(2 * horizon_km, scenario.effective_topology.max_range_km)
    else:
        longest_km = min(horizon_km, scenario.effective_ground.max_range_km or math.inf)
    return np.linspace(NEAREST_KM, longest_km, _SAMPLES)


def sample_losses_db(world: World, schedule: Schedule, kind: LinkKind) -> list[float]:
    """Return the weather losses at which to sample a link model.

    They include each fixed loss in the schedule. Rain can cause any loss up to its maximum, but mostly a
    small one, so its samples are densest near zero.
    """
    spells = schedule.weather if kind == "ground" else ()
    max_rain_db = max(
        (world.fading.by_elevation_db(spell).max() for spell in spells if spell.rain_mm_h), default=0.0
    )
    rain_db = (max_rain_db * np.linspace(0, 1, _RAIN_SAMPLES) ** 2).round(3).tolist()
    return sorted({*rain_db, *(spell.loss_db for spell in spells)})


def use_sampled_models(folder: Path, scenario: Scenario) -> None:
    """Replace each user link model by the folder's samples, so that its code is never loaded."""
    for kind in LINK_KINDS:
        if split_plugin(name := scenario.links.of(kind).model):
            curves = defaultdict(list)
            for row_kind, loss_db, *row in read_table(folder / _FILE, _parse):
                if row_kind == kind:
                    curves[loss_db].append(row)
            if not curves:
                raise damaged(folder / _FILE, f"has no rates for links.{kind}")
            arrays = {loss_db: np.array(rows) for loss_db, rows in curves.items()}
            scenario.loaded_models[kind, name] = SampledLink(loss_percent(scenario, kind), arrays)


def _parse(
    kind: str, loss_db: str, length_km: str, out_mbps: str, back_mbps: str
) -> tuple[str, float, float, float, float]:
    return kind, finite(loss_db), finite(length_km), finite(out_mbps), finite(back_mbps)
