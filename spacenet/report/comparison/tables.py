"""A comparison as text, CSV and JSON."""

import io
import json
from collections.abc import Iterable, Iterator, Sequence

from rich.cells import cell_len

from spacenet.report.comparison.measures import COLUMNS, Column
from spacenet.report.comparison.result import Comparison, Record
from spacenet.results.tables import text_cell, write_rows
from spacenet.scenario.units import number_text

_KEYS = [column.key for column in COLUMNS]
_FLOW_KEYS = [key for key in _KEYS if key != "links_lost_per_hour"]
_MOST_FLOWS_IN_TEXT = 8


def as_json(record: Record) -> str:
    return json.dumps(record, indent=2, ensure_ascii=False, allow_nan=False) + "\n"


def as_csv(record: Record) -> str:
    rows = ([row["algorithm"], *(row[key] for key in _KEYS)] for row in record["algorithms"])
    return _csv(["algorithm", *_KEYS], rows)


def as_text(record: Record) -> str:
    rows = [["algorithm", *(column.title for column in COLUMNS)], ["", *(column.unit for column in COLUMNS)]]
    for row in record["algorithms"]:
        rows.append([row["algorithm"], *(_cell(row, column) for column in COLUMNS)])
    counts = record["samples"]
    notes = [f"{row['algorithm']}: {note}" for row in record["algorithms"] for note in row["notes"]]
    legend = [
        f"Means are over the same {counts['common']:,} of {counts['all']:,} samples (flows x steps): "
        "those in which every algorithm has a path.",
        "`no path` is a share of all samples; `partitioned`, of those with a satellite over both stations.",
        "`bound` has every feasible link and no limit on ports. Delays are one-way.",
    ]
    return "\n".join([*_aligned(rows), "", *legend, *notes]) + "\n"


def flows_text(comparison: Comparison) -> str:
    """The paper's three measures for each flow, if there are several and few enough to read."""
    flows = comparison.world.scenario.flow_pairs
    if not 1 < len(flows) <= _MOST_FLOWS_IN_TEXT:
        return ""
    measures = [
        [comparison.measures(name, flow) for name in comparison.overall] for flow in range(len(flows))
    ]
    rows = []
    for column in (one for one in COLUMNS if one.key in ("one_way_ms", "hops", "link_mbps")):
        rows += [[""] * (1 + len(comparison.overall)), [f"{column.title} {column.unit}", *comparison.overall]]
        for (source, destination), own in zip(flows, measures, strict=True):
            rows.append([f"{source} -> {destination}", *(_cell(one, column) for one in own)])
    return "\n".join(_aligned(rows)) + "\n"


def flows_csv(comparison: Comparison) -> str:
    return _csv(["source", "destination", "algorithm", *_FLOW_KEYS], _flow_rows(comparison))


def churn_csv(comparison: Comparison) -> str:
    rows = []
    for name in comparison.overall:
        if (churn := comparison.samples[name].churn) is not None:
            lost = churn.lost_at_s.searchsorted(churn.replan_s, side="right")
            for index, time_s in enumerate(churn.replan_s):
                kept = churn.kept[index] if index else None
                rows.append([number_text(time_s), name, churn.links[index], kept, lost[index]])
    return _csv(["time_s", "algorithm", "links", "kept", "lost_so_far"], rows)


def _flow_rows(comparison: Comparison) -> Iterator[list[object]]:
    for flow, stations in enumerate(comparison.world.scenario.flow_pairs):
        for name in comparison.overall:
            measures = comparison.measures(name, flow)
            yield [*map(text_cell, stations), name, *(measures[key] for key in _FLOW_KEYS)]


def _cell(row: Record, column: Column) -> str:
    return "-" if row[column.key] is None else f"{row[column.key]:,.{column.decimals}f}"


def _aligned(rows: Sequence[Sequence[str]]) -> Iterator[str]:
    widths = [max(map(cell_len, column)) for column in zip(*rows, strict=True)]
    for name, *numbers in rows:
        cells = (cell.rjust(width) for cell, width in zip(numbers, widths[1:], strict=True))
        yield "  ".join([name + " " * (widths[0] - cell_len(name)), *cells]).rstrip()


def _csv(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    text = io.StringIO()
    write_rows(text, [header, *rows])
    return text.getvalue()
