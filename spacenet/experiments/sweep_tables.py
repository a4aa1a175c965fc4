"""Tabulates a finished sweep: a row for each run, and means with confidence intervals over the repeats."""

import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from spacenet.experiments.comparison import Record, aligned
from spacenet.experiments.metrics import Column, columns_of
from spacenet.experiments.sweep import Axis, Cell, SweepPoint
from spacenet.readers.files.cells import text_cell
from spacenet.results.folder import RunFolder
from spacenet.results.tables import csv_text
from spacenet.results.writing import write_json
from spacenet.version import __version__

CONFIDENCE = 0.95
MAIN_MEASURES = ("one_way_ms", "partitioned_percent", "links_lost_per_hour", "carried_gbps")


class Estimate(NamedTuple):
    """A mean over the repeats that have a value, and the half-width of its Student's t interval."""

    mean: float | None
    half_width: float | None
    repeats: int

    @classmethod
    def of(cls, values: Iterable[float | None]) -> "Estimate":
        known = [value for value in values if value is not None]
        if len(known) < 2:
            return cls(known[0] if known else None, None, len(known))
        error = np.std(known, ddof=1) / math.sqrt(len(known))
        half_width = error * stdtrit(len(known) - 1, (1 + CONFIDENCE) / 2)
        return cls(round(float(np.mean(known)), 9), round(float(half_width), 9), len(known))


@dataclass(frozen=True)
class SweepResult:
    """The points of a sweep with the record of each."""

    axes: Sequence[Axis]
    points: Sequence[SweepPoint]
    records: Sequence[Record]

    @property
    def varied(self) -> list[str]:
        return [axis.key for axis in self.axes if not axis.is_repeat]

    @property
    def columns(self) -> tuple[Column, ...]:
        return max((columns_of(record["algorithms"][0]) for record in self.records), key=len)

    @property
    def main_columns(self) -> list[Column]:
        return [column for key in MAIN_MEASURES for column in self.columns if column.key == key]

    @cached_property
    def rows(self) -> list[Record]:
        """Return a row for each point and algorithm."""
        keys = ["algorithm", *(column.key for column in self.columns)]
        return [
            {**point.cells, **{key: row.get(key) for key in keys}}
            for point, record in zip(self.points, self.records, strict=True)
            for row in sorted(record["algorithms"], key=lambda row: row["algorithm"])
        ]

    @cached_property
    def estimates(self) -> dict[tuple[tuple[Cell, ...], str], dict[str, Estimate]]:
        """Return the estimates by (values of the varied keys, algorithm), and then by measure."""
        groups = defaultdict(list)
        keys = [column.key for column in self.columns]
        for row in self.rows:
            groups[tuple(row[key] for key in self.varied), row["algorithm"]].append(row)
        return {
            group: {key: Estimate.of(row[key] for row in rows) for key in keys}
            for group, rows in groups.items()
        }

    @property
    def warnings(self) -> list[str]:
        """Return each warning once. Unless every point gave it, it names the first point that did."""
        points = defaultdict(list)
        for point, record in zip(self.points, self.records, strict=True):
            for warning in record["warnings"]:
                points[warning].append(point)
        return [
            warning if len(warned_points) == len(self.points) else f"With {warned_points[0].label}: {warning}"
            for warning, warned_points in points.items()
        ]


def write_sweep(sweep: SweepResult, folder: RunFolder, figures: list[Record]) -> None:
    cells = (
        [text_cell(cell) if isinstance(cell, str) else cell for cell in row.values()] for row in sweep.rows
    )
    folder.write("sweep.csv", csv_text([list(map(text_cell, sweep.rows[0])), *cells]))
    folder.write("sweep.txt", _as_text(sweep))
    means = [
        dict(zip(sweep.varied, values, strict=True), algorithm=name)
        | {key: estimate._asdict() for key, estimate in estimates.items()}
        for (values, name), estimates in sweep.estimates.items()
    ]
    record = {
        "format": 1,
        "version": __version__,
        "varied": sweep.varied,
        "repeated": [axis.key for axis in sweep.axes if axis.is_repeat],
        "confidence": CONFIDENCE,
        "means": means,
        "figures": figures,
        "warnings": sweep.warnings,
    }
    write_json(folder, "sweep.json", record)


def _as_text(sweep: SweepResult) -> str:
    columns = sweep.main_columns
    repeats = math.prod(len(axis.values) for axis in sweep.axes if axis.is_repeat)
    rows = [
        ["algorithm", *sweep.varied, *(column.title for column in columns)],
        ["", *("" for _ in sweep.varied), *(column.unit for column in columns)],
    ]
    for (values, name), estimates in sorted(sweep.estimates.items(), key=lambda item: item[0][1]):
        rows.append(
            [name, *map(str, values), *(_text(estimates[column.key], column, repeats) for column in columns)]
        )
    legend = (
        f"Means over {repeats} repeats, ± their {CONFIDENCE:.0%} confidence intervals."
        if repeats > 1
        else "One run each. For confidence intervals, add --repeat start=+0h,+7h,+14h or the like."
    )
    return "\n".join([*aligned(rows), "", legend]) + "\n"


def _text(estimate: Estimate, column: Column, repeats: int) -> str:
    known = [f"{value:,.{column.decimals}f}" for value in estimate[:2] if value is not None]
    return (" ± ".join(known) or "-") + (
        f" (of {estimate.repeats})" if 0 < estimate.repeats < repeats else ""
    )
