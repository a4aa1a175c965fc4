"""Works out the positions and links of the live satellites, without those of the whole constellation."""

import numpy as np

from spacenet.common.arrays import Bools
from spacenet.orbits.constellation import Constellation
from spacenet.planning.intervals import LinkIntervals
from spacenet.planning.timeline import Timeline
from spacenet.planning.world import Geometry


class LiveGeometry:
    """Works out a step for the live satellites alone, which in a corridor is several times quicker."""

    def __init__(self, timeline: Timeline, live: Bools) -> None:
        self._world = timeline.world
        whole = timeline.world.constellation
        isls = timeline.intended
        self._satellites = np.flatnonzero(live[: len(whole)])
        elements = [whole.elements[index] for index in self._satellites]
        self._constellation = whole if len(elements) == len(whole) else Constellation(elements, whole.start)
        inside = live[isls.links].all(axis=1)
        self.isls = LinkIntervals(isls.links[inside], isls.start[inside], isls.end[inside])

    def at(self, step: int) -> Geometry:
        """Return a step's geometry. A satellite that is not live has no position, as if it had decayed."""
        world = self._world
        position_km = np.full((len(world.nodes), 3), np.nan)
        position_km[world.nodes.satellites :] = world.sites_at(world.times_s[step]).position_km
        if len(self._satellites):
            position_km[self._satellites] = self._constellation.position_ecef_km(world.times_s[step])
        return world.geometry(step, position_km, self.isls.at(step))
