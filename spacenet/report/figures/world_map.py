"""The flat map at one step."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import PathPatch
from matplotlib.path import Path
from matplotlib.ticker import MultipleLocator

from spacenet.arrays import Floats, Ints
from spacenet.report.coastlines import land_rings
from spacenet.report.figures import style
from spacenet.report.places import geodetic
from spacenet.results.reading import Run
from spacenet.scenario.schema import Flow

_POINTS_PER_LINK = 13


def world_map(run: Run, step: int, flow: Flow | None, path: tuple[int, ...]) -> Figure:
    """Centred on the Atlantic, or on the Pacific when the flow crosses it."""
    world, nodes = run.world, run.world.nodes
    position_km = world.position_km(step)
    ends = [nodes.station(name) for name in flow or ()]
    lat_deg, lon_deg, _ = geodetic(position_km)
    centre_deg = 180.0 if ends and abs(lon_deg[ends[0]] - lon_deg[ends[1]]) > 180 else 0.0
    figure, axes = _earth(centre_deg)
    places = np.column_stack((_near(lon_deg, centre_deg), lat_deg))
    thin = min(1.0, (1000 / nodes.satellites) ** 0.5)
    tracks = link_tracks(position_km, run.links(step).ends, centre_deg)
    axes.plot(*tracks, color="#a9b4c4", lw=0.25 * thin, label="Link")
    _points(axes, places[: nodes.satellites], "o", "#66728a", 1.3 * thin, "Satellite")
    if run.live is not None and not run.live.all():
        _points(axes, places[np.flatnonzero(run.live)], "o", style.BLUE, 2.8, "Live satellite")
    if path:
        route = np.array([ends[0], *path, ends[1]])
        tracks = link_tracks(position_km, np.column_stack((route[:-1], route[1:])), centre_deg)
        axes.plot(*tracks, color=style.VERMILLION, lw=1.3, label="Path")
        _points(axes, places[list(path)], "o", style.VERMILLION, 3, None)
    _points(axes, places[nodes.satellites :], "D", style.BLACK, 3.5, "Station")
    _name_ends(axes, [(nodes.name(node), places[node]) for node in ends])
    kind = "synthetic satellites" if world.constellation.synthetic else "satellites"
    caption = (
        f"{nodes.satellites:,} {kind}, links by {run.summary['algorithm']}, at {world.times_s[step]:g} s"
    )
    axes.set_title(caption + (": no path" if ends and not path else ""), loc="left", fontsize=8)
    return style.add_legend(figure, axes)


def link_tracks(position_km: Floats, links: Ints, centre_deg: float) -> tuple[Floats, Floats]:
    """Longitudes and latitudes of the ground beneath the links, with NaN between one link and the next.

    A link that leaves one edge of the map is given twice, so that it also enters at the other.
    """
    shares = np.linspace(0, 1, _POINTS_PER_LINK)[:, None]
    points_km = position_km[links[:, :1]] * (1 - shares) + position_km[links[:, 1:]] * shares
    lat_deg, lon_deg, _ = (one.reshape(-1, _POINTS_PER_LINK) for one in geodetic(points_km.reshape(-1, 3)))
    lon_deg = np.unwrap(_near(lon_deg, centre_deg), period=360, axis=1)
    turns = np.round((lon_deg[:, -1:] - centre_deg) / 360)
    crosses = turns[:, 0] != 0
    both = np.vstack((lon_deg, (lon_deg - 360 * turns)[crosses])), np.vstack((lat_deg, lat_deg[crosses]))
    x, y = (np.pad(one, ((0, 0), (0, 1)), constant_values=np.nan).ravel() for one in both)
    return x, y


def _near(lon_deg: Floats, centre_deg: float) -> Floats:
    return (lon_deg - centre_deg + 180) % 360 - 180 + centre_deg


def _earth(centre_deg: float) -> tuple[Figure, Axes]:
    figure, axes = style.new_axes(4.0, "Longitude (°)", "Latitude (°)")
    shifts_deg = (0, 360) if centre_deg else (0,)
    rings = [Path(np.add(ring, (shift, 0)), closed=True) for ring in land_rings() for shift in shifts_deg]
    axes.add_artist(PathPatch(Path.make_compound_path(*rings), facecolor="#e4e1d8", lw=0, zorder=0))
    axes.set(xlim=(centre_deg - 180, centre_deg + 180), ylim=(-90, 90), aspect="equal")
    axes.xaxis.set_major_locator(MultipleLocator(60))
    axes.yaxis.set_major_locator(MultipleLocator(30))
    axes.xaxis.set_major_formatter(lambda x, _: f"{x - 360 if x > 180 else x:.0f}".replace("-", "−"))
    axes.spines[:].set_visible(True)
    axes.grid(False)
    return figure, axes


def _points(axes: Axes, places: Floats, marker: str, colour: str, size: float, label: str | None) -> None:
    axes.plot(*places.T, marker, color=colour, ms=size, mew=0, label=label)


def _name_ends(axes: Axes, ends: list[tuple[str, Floats]]) -> None:
    """Each name points away from the other end, so that the two do not overlap."""
    box: dict[str, Any] = {"facecolor": "white", "alpha": 0.75, "lw": 0, "pad": 1}
    for (name, place), side in zip(sorted(ends, key=lambda end: end[1][0]), ("right", "left"), strict=False):
        offset = (-3 if side == "right" else 3, -9)
        where = (place[0], place[1])
        axes.annotate(name, where, offset, textcoords="offset points", ha=side, size=8, bbox=box)
