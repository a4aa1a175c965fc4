"""Draws a comparison's map of load, which shows how full each algorithm's links are at the start."""

import math
from collections.abc import Iterator

import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.patches import PathPatch
from matplotlib.path import Path

from spacenet.common.arrays import Floats, link_keys, links_from_keys
from spacenet.experiments.carried import LinkLoad
from spacenet.experiments.comparison import Comparison
from spacenet.orbits.frames import geodetic
from spacenet.report.assets import land_rings
from spacenet.report.figures import style
from spacenet.report.figures.maps import link_tracks

_LEVELS = 10


def load_map(comparison: Comparison) -> Figure:
    """Draw the load at one instant, since satellites move. Each link shows its busier direction."""
    world, position_km = comparison.world, comparison.world.position_km(0)
    columns = min(2, len(comparison.carried))
    rows = math.ceil(len(comparison.carried) / columns)
    height_in = rows * (style.WIDTH_IN / columns / 2 + 0.2) + 0.6
    figure = Figure(figsize=(style.WIDTH_IN, height_in), layout="constrained")
    land = Path.make_compound_path(*(Path(ring, closed=True) for ring in land_rings()))
    lat_deg, lon_deg, _ = geodetic(position_km[world.nodes.satellites :])
    scale = ScalarMappable(Normalize(0, 100), "plasma_r")
    for index, (name, carried) in enumerate(comparison.carried.items()):
        axes = figure.add_subplot(rows, columns, index + 1)
        axes.add_artist(PathPatch(land, facecolor="#e4e1d8", lw=0, zorder=0))
        for percent, (x, y) in _by_level(carried.first_load, position_km):
            axes.plot(x, y, color=scale.to_rgba(np.array(percent)), lw=0.2 + 0.006 * percent)
        axes.plot(lon_deg, lat_deg, "D", color=style.BLACK, ms=1.8, mew=0)
        axes.set(xlim=(-180, 180), ylim=(-90, 90), aspect="equal", xticks=[], yticks=[])
        axes.spines[:].set(visible=True, color="#bbbbbb", linewidth=0.6)
        full = int(carried.first_load.full_share.sum())
        axes.set_title(f"{name}: {full:,} link directions are full", loc="left", fontsize=8, pad=3)
    label = "Utilisation at the start, with ground links unlimited (%). Idle links are left out."
    figure.colorbar(scale, ax=figure.axes, location="bottom", shrink=0.6, aspect=45, pad=0.02, label=label)
    return figure


def _by_level(load: LinkLoad, position_km: Floats) -> Iterator[tuple[float, tuple[Floats, Floats]]]:
    """Yield each level of utilisation with its links' tracks. The fullest come last, to be drawn on top."""
    keys, row = np.unique(link_keys(np.sort(load.ends, axis=1)), return_inverse=True)
    link_levels = np.zeros(len(keys))
    np.maximum.at(link_levels, row, np.rint(load.utilisation * _LEVELS))
    for level in np.unique(link_levels).tolist():
        yield (
            100 * level / _LEVELS,
            link_tracks(position_km, links_from_keys(keys[link_levels == level]), 0.0),
        )
