"""Runs the topology algorithm at every re-plan, and holds its links in between."""

import math
from dataclasses import dataclass

import numpy as np

from spacenet.arrays import Floats, Ints, link_keys
from spacenet.links.sight import is_feasible
from spacenet.planning.world import NO_LINKS, World
from spacenet.progress import Progress
from spacenet.topology.validator import validated
from spacenet.topology.window import Algorithm, Window


@dataclass(frozen=True)
class Replan:
    time_s: float
    links: int
    made: int
    broken: int


class IslPlanner:
    """Asked for one step after another."""

    def __init__(self, world: World, algorithm: Algorithm, progress: Progress) -> None:
        self.replans: list[Replan] = []
        self._world = world
        self._algorithm = algorithm
        self._progress = progress
        self._held = NO_LINKS

    def links_at(self, step: int, position_km: Floats) -> Ints:
        """The held links that are feasible now. The others are down until they are feasible again."""
        settings = self._world.scenario.topology
        due = math.floor(self._world.times_s[step] / settings.interval_s + 1e-9) + 1
        while len(self.replans) < due:
            self._replan(round(len(self.replans) * settings.interval_s, 9))
        return self._held[is_feasible(position_km, self._held, settings.max_range_km)]

    def _replan(self, time_s: float) -> None:
        world, scenario = self._world, self._world.scenario
        window = Window(
            time_s, world.constellation, scenario.topology, scenario.radio, self._held, self._report
        )
        links = validated(self._algorithm(window), window)
        kept = int(np.isin(link_keys(links), link_keys(self._held)).sum())
        self.replans.append(Replan(time_s, len(links), len(links) - kept, len(self._held) - kept))
        self._held = links

    def _report(self, stage: str, done: int, total: int) -> None:
        replans = math.floor(self._world.times_s[-1] / self._world.scenario.topology.interval_s + 1e-9) + 1
        self._progress("Choosing links", len(self.replans) * total + done + 1, replans * total)
