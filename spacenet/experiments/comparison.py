"""Holds a finished comparison of topology algorithms, and writes its tables as text, CSV and JSON."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import zip_longest
from typing import Any

import numpy as np
from rich.cells import cell_len

from spacenet.common.arrays import Bools, Floats
from spacenet.experiments.carried import Carried
from spacenet.experiments.demand import DemandMatrix
from spacenet.experiments.metrics import (
    COLUMNS,
    TRAFFIC_COLUMNS,
    Column,
    Measures,
    PathSamples,
    columns_of,
    common_samples,
    light_ms,
    measure,
)
from spacenet.experiments.traffic_tables import extremes, traffic_csvs, traffic_warnings
from spacenet.planning.routes import NO_COVERAGE
from spacenet.planning.world import World
from spacenet.readers.files.cells import text_cell
from spacenet.readers.units import number_text
from spacenet.results.folder import RunFolder
from spacenet.results.tables import csv_text
from spacenet.results.writing import Summary, write_json

FORMAT = 1
RECORD_FILE = "comparison.json"
BOUND = "bound"
"""This names the row that shows the least delay that any topology could give."""
Record = dict[str, Any]
SHARED_KEYS = ("version", "name", "start", "duration_s", "step_s", "synthetic", "source", "satellites")
_FEW_IN_COMMON = 0.5  # Below this share, the means leave out more samples than they use.

_FLOW_KEYS = [column.key for column in COLUMNS if column.key != "links_lost_per_hour"]
_MOST_FLOWS_IN_TEXT = 8
_MOST_EXTREMES_IN_TEXT = 2


@dataclass(frozen=True)
class Comparison:
    """Every algorithm's paths on one scenario, and the measures that rank them."""

    world: World
    samples: dict[str, PathSamples]
    """The paths of each algorithm, by name. The bound comes last, if there is one."""
    summaries: dict[str, Summary]
    demand: DemandMatrix | None = None
    carried: dict[str, Carried] = field(default_factory=dict)
    """The traffic that each algorithm carries. It is empty if the scenario has no demand."""

    @cached_property
    def common(self) -> Bools:
        return common_samples(list(self.samples.values()))

    @cached_property
    def light_ms(self) -> Floats:
        return light_ms(self.world)

    @cached_property
    def overall(self) -> dict[str, Measures]:
        """Return each algorithm's measures, in order of increasing mean delay, with the bound last."""
        rows = {name: self.measures(name) | self._carried_gbps(name) for name in self.samples}
        ranked = sorted(rows, key=lambda name: (name == BOUND, rows[name]["one_way_ms"] or math.inf, name))
        return {name: rows[name] for name in ranked}

    def measures(self, name: str, flow: int | None = None) -> Measures:
        flows = slice(None) if flow is None else slice(flow, flow + 1)
        return measure(self.world, self.samples[name], self.common, self.light_ms, flows)

    def _carried_gbps(self, name: str) -> Measures:
        """Return the total traffic that an algorithm carries.

        The bound has no figure, because it bounds only delay. Its unlimited links say nothing of capacity.
        """
        if self.demand is None:
            return {}
        carried = self.carried.get(name)
        totals = (
            [round(float(mbps.sum()) / 1000, 9) for mbps in (carried.mbps, carried.with_ground_mbps)]
            if carried
            else []
        )
        return dict(zip_longest((column.key for column in TRAFFIC_COLUMNS), totals))

    def record(self, figures: list[Record]) -> Record:
        """Return the content of comparison.json."""
        first = next(iter(self.summaries.values()))
        covered = int(([*self.samples.values()][-1].status != NO_COVERAGE).sum())
        counts = {"all": self.common.size, "covered": covered, "common": int(self.common.sum())}
        demand = self.demand
        return {
            "format": FORMAT,
            **{key: first[key] for key in (*SHARED_KEYS, "max_rate_mbps")},
            "flows": len(self.world.flows),
            **({"offered_gbps": round(float(demand.mbps.sum()) / 1000, 9)} if demand else {}),
            "samples": counts,
            "algorithms": [self._row(name, measures) for name, measures in self.overall.items()],
            "figures": figures,
            "notes": [*self.world.notes, *(demand.notes if demand else ())],
            "warnings": [*self.world.warnings, *self._warnings(counts)],
        }

    def _row(self, name: str, measures: Measures) -> Record:
        notes = self.summaries[name]["topology"]["notes"] if name in self.summaries else []
        row = {"algorithm": name, "folder": None if name == BOUND else name, **measures, "notes": notes}
        return row | extremes(self.world.nodes, self.demand, self.carried.get(name)) if self.demand else row

    def _warnings(self, counts: dict[str, int]) -> list[str]:
        if not counts["covered"]:
            return ["No flow ever has a satellite at both ends. Lower ground.min_elevation_deg."]
        paths = {name: int(np.count_nonzero(self.samples[name].has_path)) for name in self.summaries}
        warnings = [f"{name} never has a path, so it has no means." for name in paths if not paths[name]]
        if any(paths.values()) and counts["common"] < _FEW_IN_COMMON * counts["covered"]:
            worst = min(filter(paths.get, paths), key=paths.__getitem__)
            warnings.append(
                f"All the algorithms have a path in only {counts['common']:,} of {counts['covered']:,} "
                f"covered samples, and the means rest on those. {worst} has the most outages: leave it out "
                "of --algorithms to compare the rest on more."
            )
        return warnings + (traffic_warnings(self.demand, self.carried) if self.demand else [])


def write_comparison(comparison: Comparison, folder: RunFolder, figures: list[Record]) -> Record:
    """Write a comparison's tables, and return the content of comparison.json.

    That file is written last, as the sign that the rest is complete.
    """
    record = comparison.record(figures)
    folder.write(
        "flows.csv", csv_text([["source", "destination", "algorithm", *_FLOW_KEYS], *_flow_rows(comparison)])
    )
    folder.write("churn.csv", _churn_csv(comparison))
    if comparison.demand:
        for name, text in traffic_csvs(comparison.world.nodes, comparison.demand, comparison.carried).items():
            folder.write(name, text)
    folder.write("comparison.txt", _as_text(record) + _flows_text(comparison) + _traffic_text(record))
    folder.write("comparison.csv", _as_csv(record))
    write_json(folder, RECORD_FILE, record)
    return record


def _as_csv(record: Record) -> str:
    keys = ["algorithm", *(column.key for column in columns_of(record["algorithms"][0]))]
    return csv_text([keys, *([row[key] for key in keys] for row in record["algorithms"])])


def _as_text(record: Record) -> str:
    columns = columns_of(record["algorithms"][0])
    rows = [["algorithm", *(column.title for column in columns)], ["", *(column.unit for column in columns)]]
    for row in record["algorithms"]:
        rows.append([row["algorithm"], *(_cell(row, column) for column in columns)])
    counts = record["samples"]
    notes = [f"{row['algorithm']}: {note}" for row in record["algorithms"] for note in row["notes"]]
    legend = [
        f"Means are over the same {counts['common']:,} of {counts['all']:,} samples (flows x steps): "
        "those in which every algorithm has a path.",
        "`no path` is a share of all samples; `partitioned`, of those with a satellite over both stations.",
        "`bound` has every feasible link and no limit on ports. Delays are one-way.",
    ]
    return "\n".join([*aligned(rows), "", *legend, *notes]) + "\n"


def _traffic_text(record: Record) -> str:
    if "offered_gbps" not in record:
        return ""
    pairs = [["worst served", "Mbit/s", "of"]]
    links = [["busiest links", "Mbit/s", "full, % of the time"]]
    for row in record["algorithms"]:
        for pair in row["worst_served"][:_MOST_EXTREMES_IN_TEXT]:
            name = f"{row['algorithm']}: {pair['source']} -> {pair['destination']}"
            pairs.append([name, f"{pair['carried_mbps']:,.3f}", f"{pair['demand_mbps']:,.3f}"])
        for link in row["busiest_links"][:_MOST_EXTREMES_IN_TEXT]:
            name = f"{row['algorithm']}: {link['from']} -> {link['to']}"
            links.append([name, f"{link['mbps']:,.3f}", f"{link['full_percent']:.0f}"])
    legend = (
        f"`carried` is the max-min fair total of the {record['offered_gbps']:,.6g} Gbit/s offered, "
        "with ground links unlimited;\n"
        "`with ground` limits those too. Both are means over all steps, as are these:"
    )
    return "\n".join(["", legend, "", *aligned(pairs), "", *aligned(links)]) + "\n"


def _flows_text(comparison: Comparison) -> str:
    """Return a table of the paper's three measures for each flow, if there are several but not many."""
    flows = comparison.world.scenario.flow_pairs
    if not 1 < len(flows) <= _MOST_FLOWS_IN_TEXT:
        return ""
    measures = [
        [comparison.measures(name, flow) for name in comparison.overall] for flow in range(len(flows))
    ]
    rows = []
    for column in (column for column in COLUMNS if column.key in ("one_way_ms", "hops", "link_mbps")):
        rows += [[""] * (1 + len(comparison.overall)), [f"{column.title} {column.unit}", *comparison.overall]]
        for (source, destination), flow_measures in zip(flows, measures, strict=True):
            rows.append([f"{source} -> {destination}", *(_cell(row, column) for row in flow_measures)])
    return "\n".join(aligned(rows)) + "\n"


def _churn_csv(comparison: Comparison) -> str:
    rows = []
    for name in comparison.overall:
        if (churn := comparison.samples[name].churn) is not None:
            lost = churn.lost_at_s.searchsorted(churn.replan_s, side="right")
            for index, time_s in enumerate(churn.replan_s):
                kept = churn.kept[index] if index else None
                rows.append([number_text(time_s), name, churn.links[index], kept, lost[index]])
    return csv_text([["time_s", "algorithm", "links", "kept", "lost_so_far"], *rows])


def _flow_rows(comparison: Comparison) -> Iterator[list[object]]:
    for flow, stations in enumerate(comparison.world.scenario.flow_pairs):
        for name in comparison.overall:
            measures = comparison.measures(name, flow)
            yield [*map(text_cell, stations), name, *(measures[key] for key in _FLOW_KEYS)]


def _cell(row: Record, column: Column) -> str:
    value = row[column.key]
    return "-" if value is None else f"{value:,.{column.decimals_of(value)}f}"


def aligned(rows: Sequence[Sequence[str]]) -> Iterator[str]:
    """Yield the lines of a text table, with the first column aligned left and the others right."""
    widths = [max(map(cell_len, column)) for column in zip(*rows, strict=True)]
    for name, *numbers in rows:
        cells = (cell.rjust(width) for cell, width in zip(numbers, widths[1:], strict=True))
        yield "  ".join([name + " " * (widths[0] - cell_len(name)), *cells]).rstrip()
