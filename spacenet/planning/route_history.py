"""The routes of every step, packed, because they are the one part of a plan that grows with each step."""

from collections.abc import Sequence
from typing import overload

import numpy as np

from spacenet.planning.routes import Routes


class RouteHistory(Sequence[Routes]):
    """Keeps a step as one string of bytes, in the narrowest integers that hold a satellite's index."""

    def __init__(self, flows: int, satellites: int) -> None:
        self._flows = flows
        self._narrow = np.min_scalar_type(satellites)
        self._steps: list[bytes] = []

    def append(self, routes: Routes) -> None:
        figures = np.concatenate((routes.one_way_ms, routes.bottleneck_mbps))
        integers = np.concatenate((routes.status, routes.hops, routes.satellites)).astype(self._narrow)
        self._steps.append(figures.tobytes() + integers.tobytes())

    def __len__(self) -> int:
        return len(self._steps)

    @overload
    def __getitem__(self, step: int) -> Routes: ...
    @overload
    def __getitem__(self, step: slice) -> list[Routes]: ...
    def __getitem__(self, step: int | slice) -> Routes | list[Routes]:
        if isinstance(step, slice):
            return [self._unpack(packed) for packed in self._steps[step]]
        return self._unpack(self._steps[step])

    def _unpack(self, packed: bytes) -> Routes:
        flows = self._flows
        figures = np.frombuffer(packed, np.float64, count=2 * flows)
        integers = np.frombuffer(packed, self._narrow, offset=figures.nbytes).astype(np.int64)
        offsets = np.zeros(flows + 1, np.int64)
        np.cumsum(integers[flows : 2 * flows], out=offsets[1:])
        # A caller that keeps only the statuses must not keep the paths alive with them.
        status = integers[:flows].copy()
        return Routes(status, figures[:flows], figures[flows:], offsets, integers[2 * flows :])
