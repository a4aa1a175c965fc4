"""What a report is about: one run or the runs of a comparison, and the flow and time to show first."""

import os
from dataclasses import dataclass
from pathlib import Path

from spacenet.errors import InputError, choices
from spacenet.report.ranking import RECORD_FILE, Ranking
from spacenet.results.reading import Run
from spacenet.scenario.schema import Flow
from spacenet.scenario.units import instant_text, parse_duration_s, parse_instant


@dataclass(frozen=True)
class Subject:
    runs: list[Run]
    flow: Flow | None
    """None only if the scenario has no flow."""
    time_s: float
    ranking: Ranking | None


def open_subject(path: Path, flow: str | None = None, at: str | None = None) -> Subject:
    ranking = Ranking(path) if os.path.exists(path / RECORD_FILE) else None
    runs = ranking.runs if ranking else [Run(path)]
    return Subject(runs, _find_flow(runs[0], flow), time_in_run_s(runs[0], at), ranking)


def time_in_run_s(run: Run, text: str | None) -> float:
    """`--at`: a time after the start, or a date and time."""
    if text is None:
        return 0.0
    start, duration_s = run.world.constellation.start, run.world.scenario.duration_s
    try:
        time_s = parse_duration_s(text)
    except ValueError:
        try:
            time_s = (parse_instant(text) - start).total_seconds()
        except ValueError:
            raise InputError(f"--at {text}: write a time like 30s, 2min or {instant_text(start)}.") from None
    if not 0 <= time_s < duration_s:
        raise InputError(
            f"--at {text} is outside the run, which starts at {instant_text(start)}. Give a time from 0s to "
            f"just before {duration_s:g}s."
        )
    return time_s


def _find_flow(run: Run, text: str | None) -> Flow | None:
    flows = run.world.scenario.flow_pairs
    if text is None:
        return flows[0] if flows else None
    by_name = {":".join(flow): flow for flow in flows}
    found = by_name.get(text) or next((flow for flow in flows if ":".join(flow[::-1]) == text), None)
    if found is None:
        raise InputError(f"--flow {text}: the run has no such SOURCE:DESTINATION. {choices(text, by_name)}")
    return found
