"""This module builds +Grid, ×Grid and motifs, in which every satellite of a shell takes the same steps.

Spare ports then bridge separate shells, and reach the satellites that are in none. A station takes the
satellite overhead, whichever shell it is in, so without bridges most pairs of stations under a real
constellation would have no path, and the baseline would lose because of a flaw that no operator would build.
"""

from collections.abc import Callable, Sequence

import numpy as np

from spacenet.common.arrays import Ints, link_keys, links_from_keys
from spacenet.topology.components import component_labels, join_components
from spacenet.topology.forecast import FORECAST_S, LinkForecast, Pairs
from spacenet.topology.grids.lattice import GridStep, Lattice
from spacenet.topology.grids.planes import DetectedShell, find_shells, mean_orbits
from spacenet.topology.matching import best_first
from spacenet.topology.window import ReservedLinks, Window

PLUS = (GridStep(planes=0, slots=1), GridStep(planes=1, slots=0))

# Multiples of the golden ratio spread evenly, so the planes' bridges do not bunch at one latitude.
_GOLDEN = 0.618034


def plus_steps(shell: DetectedShell, lattice: Lattice, window: Window) -> Sequence[GridStep]:
    """Return the steps to the satellites ahead and behind in the plane, and abreast in adjacent planes."""
    return PLUS


def cross_steps(shell: DetectedShell, lattice: Lattice, window: Window) -> Sequence[GridStep]:
    """Return the steps to the nearest satellite ahead and the nearest behind in each adjacent plane.

    Whole diagonals, one place ahead and one behind, would split an even shell like a chessboard. The last
    step is for ports that have no plane to point at, as beside a seam.
    """
    return GridStep(planes=1, slots=0.5), GridStep(planes=1, slots=-0.5), GridStep(planes=0, slots=1)


class Grid:
    """This is a grid algorithm.

    It finds planes and steps once. It finds neighbours at each re-plan, because satellites drift.
    """

    def __init__(self, choose_steps: Callable[[DetectedShell, Lattice, Window], Sequence[GridStep]]) -> None:
        """`choose_steps` gives steps in order of priority. Each gets the ports that earlier steps leave."""
        self._choose_steps = choose_steps
        self._shells: list[DetectedShell] = []
        self._steps: list[Sequence[GridStep]] = []

    def __call__(self, window: Window) -> ReservedLinks:
        lattice = Lattice(window)
        is_first = window.time_s == 0
        if is_first:
            self._shells = find_shells(mean_orbits(window.constellation, 0.0))
            _note_planes(window, self._shells)
            self._steps = [self._choose_steps(shell, lattice, window) for shell in self._shells]
        parts = [
            _within_ports(window, shell, [lattice.links(shell, step) for step in steps])
            for shell, steps in zip(self._shells, self._steps, strict=True)
        ]
        pattern = np.concatenate([np.empty((0, 2), np.int64), *parts])
        links = _with_bridges(window, self._shells, pattern)
        if is_first:
            _note_bridges(window, pattern, links)
        return ReservedLinks.always(links)


def _within_ports(window: Window, shell: DetectedShell, by_step: list[Ints]) -> Ints:
    """Return as many of the steps' links as the ports allow, preferring those of earlier steps."""
    links = np.concatenate(by_step)
    # Where a step gets one port of the two that it needs, alternate satellites use it, like bricks in a wall.
    is_odd = np.zeros(window.satellites)
    for index, plane in enumerate(shell.planes):
        is_odd[plane] = (index + np.arange(len(plane))) % 2
    rank = np.repeat(np.arange(len(by_step)), list(map(len, by_step))) + is_odd[links[:, 0]] / 2
    keys, first = np.unique(link_keys(np.sort(links, axis=1)), return_index=True)
    pairs = links_from_keys(keys)
    return pairs[best_first(pairs, -rank[first], window.satellites, window.settings.ports)]


def _note_planes(window: Window, shells: list[DetectedShell]) -> None:
    planes = sum(len(shell.planes) for shell in shells)
    unplaced = window.satellites - sum(len(shell.satellites) for shell in shells)
    window.notes.add(
        f"{_counted(planes, 'plane')} in {_counted(len(shells), 'shell')}; "
        f"{_counted(unplaced, 'satellite')} fitted no plane.",
        shells=len(shells),
        planes=planes,
        unplaced=unplaced,
    )


def _note_bridges(window: Window, pattern: Ints, links: Ints) -> None:
    bridges = int((~np.isin(link_keys(links), link_keys(pattern))).sum())
    cut_off = window.satellites - int(np.bincount(component_labels(links, window.satellites)).max())
    window.notes.figures.update(bridges=bridges, cut_off=cut_off)
    if bridges or cut_off:
        window.note(
            f"At the start, {bridges:,} of {_counted(len(links), 'link')} bridge shells or reach satellites "
            f"in no plane. That leaves {_counted(cut_off, 'satellite')} cut off."
        )


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def _with_bridges(window: Window, shells: list[DetectedShell], pattern: Ints) -> Ints:
    """Return the pattern with links added between its components, if it has more than one."""
    component = component_labels(pattern, window.satellites)
    if not component.any():
        return pattern
    links = _with_ports_freed(window, shells, pattern) if len(shells) > 1 else pattern
    forecast = LinkForecast(window)
    is_stray = np.bincount(component)[component] == 1
    near = forecast.near_pairs(np.flatnonzero(_free_ports(window, links)))
    pairs = forecast.lasting(near[component[near[:, 0]] != component[near[:, 1]]])
    # First each unlinked satellite gets a link to the grid; then the ports left join any two components.
    to_grid = is_stray[pairs.ends].sum(axis=1) == 1
    links = np.concatenate((links, _best_bridges(window, pairs.only(to_grid))))
    is_open = (_free_ports(window, links) > 0)[pairs.ends].all(axis=1)
    links = np.concatenate((links, _best_bridges(window, pairs.only(is_open & ~pairs.among(links)))))
    if len(shells) < 2:
        return links
    # The pattern gives up further links only to connect a whole shell, never a stray satellite.
    in_a_shell = np.concatenate([shell.satellites for shell in shells])
    return join_components(forecast, links, np.full(window.satellites, window.settings.ports), in_a_shell)


def _free_ports(window: Window, links: Ints) -> Ints:
    return window.settings.ports - np.bincount(links.ravel(), minlength=window.satellites)


def _with_ports_freed(window: Window, shells: list[DetectedShell], pattern: Ints) -> Ints:
    """Return the pattern less one link to another plane, for each plane that has no free port.

    A plane gives up the link of the same satellite at every re-plan.
    """
    planes = [plane for shell in shells for plane in shell.planes]
    is_full = _free_ports(window, pattern) == 0
    keep = np.ones(len(pattern), bool)
    for index, plane in enumerate(planes):
        if is_full[plane].all():
            rows = np.flatnonzero((pattern == plane[int(index * _GOLDEN % 1 * len(plane))]).any(axis=1))
            row = rows[np.argmin(np.isin(pattern[rows], plane).all(axis=1))]
            keep[row] = is_full[pattern[row]] = False
    return pattern[keep]


def _best_bridges(window: Window, pairs: Pairs) -> Ints:
    """Return at most one bridge per satellite, preferring links in force, then short and long-lived ones."""
    score = pairs.spare_s / FORECAST_S - pairs.length_km / window.settings.max_range_km * 3
    score[pairs.among(window.links_in_force)] += 10
    return pairs.ends[best_first(pairs.ends, score, window.satellites, 1)]
