"""Draws the flat map of a run at one step, and a comparison's small maps of one flow's path."""

import math
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import PathPatch
from matplotlib.path import Path
from matplotlib.ticker import MultipleLocator

from spacenet.common.arrays import Floats, Ints
from spacenet.experiments.comparison import BOUND, Comparison
from spacenet.orbits.frames import geodetic
from spacenet.planning.routes import OK, STATUSES, Routes
from spacenet.planning.world import World
from spacenet.report.assets import land_rings
from spacenet.report.figures import style
from spacenet.report.load import LOAD_CLASSES, load_labels, second_of
from spacenet.report.words import hop_noun
from spacenet.results.measured import LinkTraffic
from spacenet.results.reading import Run
from spacenet.scenario.schema import Flow

_POINTS_PER_LINK = 13
_POINTS_PER_TRACK = 300

_COLUMNS = 3
_ASPECT = 0.7
_POINTS_PER_PATH_LINK = 12


def world_map(run: Run, time_s: float, flow: Flow | None, path: tuple[int, ...]) -> Figure:
    """Draw the network at one time, centred on the Atlantic, or on the Pacific if the flow crosses it."""
    world, nodes = run.world, run.world.nodes
    step = world.step_at(time_s)
    position_km = world.position_km(step)
    ends = [nodes.find(name) for name in flow or ()]
    lon_deg = geodetic(position_km)[1]
    centre_deg = 180.0 if ends and abs(lon_deg[ends[0]] - lon_deg[ends[1]]) > 180 else 0.0
    figure, axes = _earth(centre_deg)
    places = _places(position_km, centre_deg)
    size_scale = min(1.0, (1000 / nodes.satellites) ** 0.5)
    tracks = link_tracks(position_km, run.links(step).ends, centre_deg)
    axes.plot(*tracks, color="#a9b4c4", lw=0.25 * size_scale, label="Link")
    _points(axes, places[: nodes.satellites], "o", "#66728a", 1.3 * size_scale, "Satellite")
    if run.live is not None and not run.live.all():
        _points(axes, places[np.flatnonzero(run.live)], "o", style.BLUE, 2.8, "Live satellite")
    _station_tracks(axes, world, centre_deg)
    if path:
        route = np.array(list(dict.fromkeys([ends[0], *path, ends[1]])))
        tracks = link_tracks(position_km, np.column_stack((route[:-1], route[1:])), centre_deg)
        axes.plot(*tracks, color=style.VERMILLION, lw=1.3, label="Path")
    _loaded_links(axes, run.traffic.only(second_of(run.traffic) == int(time_s)), position_km, centre_deg)
    _points(axes, places[list(path)], "o", style.VERMILLION, 3, None)
    _points(axes, places[nodes.satellites :], "D", style.BLACK, 3.5, "Station")
    _name_ends(axes, [(nodes.name(node), places[node]) for node in ends])
    kind = "synthetic satellites" if world.constellation.synthetic else "satellites"
    caption = (
        f"{nodes.satellites:,} {kind}, links by {run.summary['algorithm']}, at {world.times_s[step]:g} s"
    )
    axes.set_title(caption + (": no path" if ends and not path else ""), loc="left", fontsize=8)
    return style.add_legend(figure, axes)


def _station_tracks(axes: Axes, world: World, centre_deg: float) -> None:
    times_s = np.linspace(0, world.scenario.duration_s, _POINTS_PER_TRACK)
    for index, course in enumerate(world.motion.courses.values()):
        ground = _track(course.positions_km(times_s), centre_deg)
        axes.plot(*ground.T, color=style.BLACK, lw=0.9, ls="dashed", label=None if index else "Track")


def _loaded_links(axes: Axes, traffic: LinkTraffic, position_km: Floats, centre_deg: float) -> None:
    """Draw links coloured by load. The busier direction of a link is drawn last, and wider."""
    classes = np.digitize(traffic.load, LOAD_CLASSES) - 1
    ends = np.column_stack((traffic.sender, traffic.receiver))
    for index, label in enumerate(load_labels() if (classes >= 0).any() else ()):
        tracks = link_tracks(position_km, ends[classes == index], centre_deg)
        axes.plot(*tracks, color=style.LOAD_COLOURS[index], lw=1.4 + 0.5 * index, label=f"Load {label}")


def link_tracks(position_km: Floats, links: Ints, centre_deg: float) -> tuple[Floats, Floats]:
    """Return the longitudes and latitudes of the ground beneath the links, with NaN between links.

    A link that leaves one edge of the map is given twice, so that it also enters at the other.
    """
    shares = np.linspace(0, 1, _POINTS_PER_LINK)[:, None]
    points_km = position_km[links[:, :1]] * (1 - shares) + position_km[links[:, 1:]] * shares
    lat_deg, lon_deg, _ = (
        coordinate.reshape(-1, _POINTS_PER_LINK) for coordinate in geodetic(points_km.reshape(-1, 3))
    )
    lon_deg = np.unwrap(_wrapped_deg(lon_deg, centre_deg), period=360, axis=1)
    turns = np.round((lon_deg[:, -1:] - centre_deg) / 360)
    crosses = turns[:, 0] != 0
    coordinates = (
        np.vstack((lon_deg, (lon_deg - 360 * turns)[crosses])),
        np.vstack((lat_deg, lat_deg[crosses])),
    )
    x, y = (
        np.pad(coordinate, ((0, 0), (0, 1)), constant_values=np.nan).ravel() for coordinate in coordinates
    )
    return x, y


def _wrapped_deg(lon_deg: Floats, centre_deg: float) -> Floats:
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
    """Label a flow's two ends. Each name points away from the other end, so the two do not overlap."""
    box: dict[str, Any] = {"facecolor": "white", "alpha": 0.75, "lw": 0, "pad": 1}
    for (name, place), side in zip(sorted(ends, key=lambda end: end[1][0]), ("right", "left"), strict=False):
        offset = (-3 if side == "right" else 3, -9)
        where = (place[0], place[1])
        axes.annotate(name, where, offset, textcoords="offset points", ha=side, size=8, bbox=box)


def path_map(comparison: Comparison, flow: int, colours: dict[str, str]) -> Figure:
    """Draw one flow's path under each algorithm, with the bound's path beside it.

    All the maps have the same frame, so that lengths can be compared by eye.
    """
    world, position_km = comparison.world, comparison.world.position_km(0)
    ends = world.flows[flow].tolist()
    centre_deg = float(geodetic(position_km[ends].mean(axis=0, keepdims=True))[1][0])
    places = _places(position_km, centre_deg)
    routes = {
        name: first_routes for name in colours if (first_routes := comparison.samples[name].first_routes)
    }
    paths = {name: list(first_routes.path(flow)) for name, first_routes in routes.items()}
    tracks = {
        name: _track(position_km[list(world.node_path(routes[name], flow))], centre_deg)
        if path
        else np.empty((0, 2))
        for name, path in paths.items()
    }
    all_points = np.concatenate([places[ends], *tracks.values()])
    # The stations' names go on the side that the paths leave free.
    label_offset = -10 if np.nanmean(all_points[:, 1]) > places[ends, 1].mean() else 5
    figure, panels = _panels(len(routes) - 1)
    for axes, name in zip(panels, routes, strict=False):
        _backdrop(axes, _frame(all_points), places[: world.nodes.satellites])
        axes.plot(*tracks[BOUND].T, color=style.GREY, lw=0.7, ls="dashed")
        axes.plot(*tracks[name].T, color=colours[name], lw=1.2)
        axes.plot(*places[paths[name]].T, "o", color=colours[name], ms=3.6, mec="white", mew=0.4)
        for node in ends:
            _station(axes, world.nodes.name(node), places[node], label_offset)
        axes.set_title(f"{name}: {_outcome(world, routes[name], flow)}", loc="left", fontsize=8, pad=3)
    figure.suptitle(_caption(world, ends, paths), fontsize=8.5)
    figure.supxlabel(
        f"Dashed: the bound with no limit on ports ({_outcome(world, routes[BOUND], flow)})", size=7.5
    )
    return figure


def _panels(count: int) -> tuple[Figure, list[Axes]]:
    columns = 2 if count in (2, 4) else min(count, _COLUMNS)
    rows = math.ceil(count / columns)
    height_in = rows * (style.WIDTH_IN / columns * _ASPECT + 0.16) + 0.6
    figure = Figure(figsize=(style.WIDTH_IN, height_in), layout="constrained")
    return figure, [figure.add_subplot(rows, columns, index + 1) for index in range(count)]


def _outcome(world: World, routes: Routes, flow: int) -> str:
    if routes.status[flow] != OK:
        return STATUSES[routes.status[flow]]
    hops = int(routes.hops[flow])
    return f"{hops} {hop_noun(world)}{'' if hops == 1 else 's'}, {routes.one_way_ms[flow]:.1f} ms"


def _caption(world: World, ends: list[int], paths: dict[str, list[int]]) -> str:
    """Return the maps' caption. It names each station's satellite, if all algorithms use the same one."""
    names = [world.nodes.name(node) for node in ends]
    overhead = {(path[0], path[-1]) for path in paths.values() if path}
    if len(overhead) == 1:
        names = [
            name if node in ends else f"{name} ({world.nodes.name(node)})"
            for name, node in zip(names, overhead.pop(), strict=True)
        ]
    kind = "synthetic satellites" if world.constellation.synthetic else "satellites"
    when = f"{world.constellation.start:%Y-%m-%d %H:%M:%S} UTC"
    return f"{' to '.join(names)}\n{when}, {world.nodes.satellites:,} {kind}"


def _places(position_km: Floats, centre_deg: float) -> Floats:
    lat_deg, lon_deg, _ = geodetic(position_km)
    return np.column_stack((_wrapped_deg(lon_deg, centre_deg), lat_deg))


def _track(position_km: Floats, centre_deg: float) -> Floats:
    """Return the ground track beneath a path, broken where it leaves one edge of the map for the other."""
    along = np.linspace(position_km[:-1], position_km[1:], _POINTS_PER_PATH_LINK, axis=1).reshape(-1, 3)
    track = _places(along, centre_deg)
    return np.insert(track, np.flatnonzero(np.abs(np.diff(track[:, 0])) > 180) + 1, np.nan, axis=0)


def _frame(places: Floats) -> Floats:
    """Return the south-west and north-east corners of a frame around the places, as two rows.

    The frame is shaped so that its middle latitude is drawn to scale.
    """
    low, high = np.nanmin(places, axis=0), np.nanmax(places, axis=0)
    middle, (width_deg, height_deg) = (low + high) / 2, (high - low) * 1.2 + 10
    shrink = max(0.4, math.cos(math.radians(middle[1])))
    height_deg = max(height_deg, width_deg * shrink * _ASPECT)
    half = np.array([min(height_deg / shrink / _ASPECT, 360), min(height_deg, 180)]) / 2
    middle[1] = np.clip(middle[1], half[1] - 90, 90 - half[1])
    return np.array([middle - half, middle + half])


def _backdrop(axes: Axes, frame: Floats, satellites: Floats) -> None:
    shifted = (np.add(ring, (shift, 0)) for ring in land_rings() for shift in (-360, 0, 360))
    rings = [
        Path(ring, closed=True)
        for ring in shifted
        if (ring.min(axis=0) < frame[1]).all() and (ring.max(axis=0) > frame[0]).all()
    ]
    if rings:
        axes.add_artist(PathPatch(Path.make_compound_path(*rings), facecolor="#e4e1d8", lw=0, zorder=0))
    inside = ((satellites > frame[0]) & (satellites < frame[1])).all(axis=1)
    _points(axes, satellites[inside], "o", "#a9b4c4", 1.2, None)
    axes.set(xlim=frame[:, 0], ylim=frame[:, 1], xticks=[], yticks=[], box_aspect=_ASPECT)
    axes.spines[:].set(visible=True, color="#bbbbbb", linewidth=0.6)


def _station(axes: Axes, name: str, place: Floats, label_offset: int) -> None:
    axes.plot(*place, "D", color=style.BLACK, ms=3.2, mew=0)
    label = axes.annotate(
        name, tuple(place), (0, label_offset), textcoords="offset points", ha="center", size=6.5
    )
    label.set(bbox={"facecolor": "white", "alpha": 0.7, "lw": 0, "pad": 0.6}, in_layout=False, zorder=1.5)
