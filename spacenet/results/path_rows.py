"""The rows of paths.csv. A hundred stations make millions, so each step is formatted in one go."""

import io
from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from spacenet.planning.routes import OK, STATUSES
from spacenet.planning.timeline import Timeline
from spacenet.progress import Progress
from spacenet.results.tables import text_cell, write_rows
from spacenet.scenario.units import number_text


def path_lines(timeline: Timeline, progress: Progress) -> Iterator[str]:
    """The text of one step after another."""
    world = timeline.world
    numbers = np.array(world.nodes.labels[: world.nodes.satellites], dtype=object)
    flows = [_quoted(flow) for flow in world.scenario.flow_pairs]
    for step, routes in enumerate(timeline.routes):
        time_s, paths = number_text(world.times_s[step]), numbers[routes.satellites].tolist()
        columns = routes.status.tolist(), routes.one_way_ms.tolist(), routes.bottleneck_mbps.tolist()
        rows = zip(flows, *columns, pairwise(routes.offsets.tolist()), strict=True)
        yield "".join(
            f"{time_s},{flow},ok,{end - start},{one_way_ms:.6f},{mbps:.3f},{' '.join(paths[start:end])}\n"
            if status == OK
            else f"{time_s},{flow},{STATUSES[status]},,,,\n"
            for flow, status, one_way_ms, mbps, (start, end) in rows
        )
        progress("Writing paths", step + 1, len(timeline.routes))


def _quoted(flow: tuple[str, str]) -> str:
    """Names are the only cells that can need quotes, and the csv module gives them."""
    line = io.StringIO()
    write_rows(line, [[text_cell(name) for name in flow]])
    return line.getvalue().removesuffix("\n")
