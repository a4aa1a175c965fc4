"""Exports the whole run as CZML, which Cesium shows in motion."""

import json
import math
from collections import defaultdict
from collections.abc import Iterator
from datetime import timedelta
from itertools import groupby
from typing import IO, Any

import numpy as np

from spacenet.planning.conditions import Conditions
from spacenet.planning.intervals import LinkIntervals
from spacenet.readers.units import instant_text
from spacenet.report.words import flow_name
from spacenet.results.reading import Run

Packet = dict[str, Any]

_SAMPLE_S = 60.0
_DEGREE = 5
"""A polynomial of this degree, through samples `_SAMPLE_S` apart, stays within about a metre of SGP4."""

_GREY, _SKY, _ORANGE, _WHITE = (200, 208, 224), (86, 180, 233), (230, 159, 0), (255, 255, 255)


def write_czml(run: Run, step: int, file: IO[bytes]) -> None:
    """Write the document, one CZML packet to a line, as it is made. Its clock starts at `step`."""
    for index, packet in enumerate(_CzmlDocument(run).packets(step)):
        text = json.dumps(packet, separators=(",", ":"), allow_nan=False)
        file.write(f"{',' if index else '['}\n{text}".encode())
    file.write(b"\n]\n")


class _CzmlDocument:
    """Makes the CZML packets of one run."""

    def __init__(self, run: Run) -> None:
        self._run = run
        self._world = run.world
        self._nodes = run.world.nodes
        start = run.world.constellation.start
        times_s = [*run.world.times_s, run.world.scenario.duration_s]
        self._instants = [instant_text(start + timedelta(seconds=time_s)) for time_s in times_s]
        self._whole_run = self._interval(0, -1)

    def packets(self, step: int) -> Iterator[Packet]:
        clock = {"interval": self._whole_run, "currentTime": self._instants[step], "range": "LOOP_STOP"}
        yield {
            "id": "document",
            "name": self._run.summary["name"],
            "version": "1.0",
            "clock": {**clock, "multiplier": 5, "step": "SYSTEM_CLOCK_MULTIPLIER"},
        }
        for group in ("Satellites", "Stations", "Links", "Paths"):
            yield {"id": group.lower(), "name": group}
        yield from self._satellites()
        yield from self._stations()
        yield from self._links(self._run.isls)
        yield from self._links(self._run.ground)
        fibre = self._world.fibre(Conditions()).ends
        used = fibre[np.isin(fibre[:, 1], self._run.ground.links[:, 1])]
        yield from self._links(LinkIntervals(used, *np.tile([[0], [len(self._world.times_s)]], len(used))))
        yield from self._paths()

    def _satellites(self) -> Iterator[Packet]:
        margin = _DEGREE // 2
        live = self._run.live
        samples = math.ceil(self._world.scenario.duration_s / _SAMPLE_S) + 1
        times_s = np.arange(-margin, samples + margin) * _SAMPLE_S
        tracks_km = np.stack([self._world.constellation.position_ecef_km(at_s) for at_s in times_s], axis=1)
        for node, track_km in enumerate(tracks_km):
            rows = np.column_stack((times_s, np.round(1000 * track_km, 1)))
            rows = rows[np.isfinite(rows[:, 1])]
            is_live = live is not None and live[node]
            position = {
                "epoch": self._instants[0],
                "referenceFrame": "FIXED",
                "interpolationAlgorithm": "LAGRANGE",
                "interpolationDegree": _DEGREE,
                "cartesian": rows.ravel().tolist(),
            }
            yield {
                **self._head(node, "satellites"),
                **({"position": position} if len(rows) else {}),
                "point": {"pixelSize": 6 if is_live else 3, "color": _colour(_SKY if is_live else _GREY)},
            }

    def _stations(self) -> Iterator[Packet]:
        position_m = np.round(1000 * self._world.position_km(0), 1)
        times_s = np.append(self._world.times_s, self._world.scenario.duration_s)
        for node in range(self._nodes.satellites, len(self._nodes)):
            position: Packet = {"cartesian": position_m[node].tolist()}
            if course := self._world.motion.courses.get(node - self._nodes.satellites):
                rows = np.column_stack((times_s, np.round(1000 * course.positions_km(times_s), 1)))
                position = {"epoch": self._instants[0], "cartesian": rows.ravel().tolist()}
            yield {
                **self._head(node, "stations"),
                "position": position,
                "point": {"pixelSize": 9, "color": _colour(_WHITE)},
                "label": {
                    "text": self._nodes.name(node),
                    "font": "14px sans-serif",
                    "pixelOffset": {"cartesian2": [0, -18]},
                },
            }

    def _links(self, intervals: LinkIntervals) -> Iterator[Packet]:
        availabilities = defaultdict(list)
        for (low, high), start, end in zip(
            intervals.links.tolist(), intervals.start, intervals.end, strict=True
        ):
            availabilities[low, high].append(self._interval(start, end))
        for ends, availability in availabilities.items():
            yield {
                "id": f"link/{'/'.join(self._nodes.host_names[end] for end in ends)}",
                "name": " ↔ ".join(map(self._nodes.name, ends)),
                "parent": "links",
                "availability": availability,
                "polyline": self._line(ends, _colour(_GREY, 50), 1),
            }

    def _paths(self) -> Iterator[Packet]:
        """Yield a packet for each interval in which a flow keeps the same path."""
        for index, (flow, flow_paths) in enumerate(self._run.paths(self._world.scenario.flow_pairs).items()):
            start = 0
            for path, steps in groupby(flow_paths.paths):
                end = start + sum(1 for _ in steps)
                if path:
                    yield {
                        "id": f"path/{index}/{start}",
                        "name": flow_name(flow),
                        "parent": "paths",
                        "availability": self._interval(start, end),
                        "polyline": self._line(self._world.with_ends(path, index), _colour(_ORANGE), 3),
                    }
                start = end

    def _head(self, node: int, parent: str) -> Packet:
        return {
            "id": self._id(node),
            "name": self._nodes.name(node),
            "parent": parent,
            "availability": self._whole_run,
        }

    def _id(self, node: int) -> str:
        """Return a node's id. It is never a user's text, since `#` and `\\` have a meaning in a reference."""
        if self._nodes.is_station(node):
            return f"station/{self._nodes.host_names[node]}"
        return f"satellite/{self._nodes.labels[node]}"

    def _line(self, nodes: tuple[int, ...], colour: Packet, width: int) -> Packet:
        return {
            "positions": {"references": [f"{self._id(node)}#position" for node in nodes]},
            "arcType": "NONE",
            "width": width,
            "material": {"solidColor": {"color": colour}},
        }

    def _interval(self, start: int, end: int) -> str:
        return f"{self._instants[start]}/{self._instants[end]}"


def _colour(rgb: tuple[int, int, int], alpha: int = 255) -> Packet:
    return {"rgba": [*rgb, alpha]}
