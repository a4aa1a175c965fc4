"""Opens what a report is about: one run, or the runs of a comparison."""

import os
import shlex
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
from pydantic import BaseModel

from spacenet.common.arrays import Floats, Ints
from spacenet.errors import InputError, choices
from spacenet.experiments.comparison import FORMAT, RECORD_FILE, Record
from spacenet.experiments.sweep_runner import is_sweep
from spacenet.readers.units import instant_text, parse_duration_s, parse_instant
from spacenet.results.reading import Run
from spacenet.results.records import CommonSummary, read_record
from spacenet.results.tables import damaged
from spacenet.scenario.network import split_plugin
from spacenet.scenario.schema import Flow

SHARES = np.linspace(0, 1, 201)


class _RankedAlgorithm(BaseModel):
    """An algorithm's entry in comparison.json."""

    algorithm: str
    folder: str | None
    one_way_ms: float | None
    notes: list[str]


class _SampleCounts(BaseModel):
    """How many samples there were, and how many in which all the algorithms have a path."""

    all: int
    common: int


class _ComparisonRecord(CommonSummary):
    """The keys of comparison.json that the report relies on."""

    algorithms: list[_RankedAlgorithm]
    samples: _SampleCounts


class Ranking:
    """The folder of a comparison of algorithms, open for reading."""

    def __init__(self, path: Path) -> None:
        self.record = read_record(path / RECORD_FILE, FORMAT, _ComparisonRecord)
        self.runs = [Run(path / row["folder"]) for row in self.record["algorithms"] if row["folder"]]
        """The run of each algorithm, with the best first."""
        if not self.runs:
            raise damaged(path / RECORD_FILE, "names no run folder")

    @cached_property
    def delay_quantiles_ms(self) -> list[Floats]:
        """Return each run's one-way delay at `SHARES`, over the samples in which all runs have a path.

        As in the ranking, a run that never has a path has no figures, and takes no samples from the others.
        """
        delays_ms = [run.delays_ms() for run in self.runs]
        routed = [mask for mask in map(np.isfinite, delays_ms) if mask.any()]
        common = np.logical_and.reduce(routed)
        common_ms = [run_ms[common & np.isfinite(run_ms)] for run_ms in delays_ms]
        return [np.quantile(run_ms, SHARES) if len(run_ms) else run_ms for run_ms in common_ms]

    def repeat_command(self) -> str:
        """Return the command that repeats the comparison.

        It starts from the scenario of the `file` run if there is one, since no other names the file of links.
        """
        names = [_algorithm(run) for run in self.runs]
        base = self.runs[names.index("file") if "file" in names else 0]
        words = ["spacenet", "compare", str(base.path / "scenario.yaml"), "--algorithms", ",".join(names)]
        return shlex.join(words)


def links_lost(run: Run) -> Ints:
    """Return how many inter-satellite links have gone down, up to and including each step."""
    steps = len(run.world.times_s)
    return np.cumsum(np.bincount(run.isls.end, minlength=steps)[:steps])


def _algorithm(run: Run) -> str:
    """Return the run's algorithm as `--algorithms` takes it. A plug-in is named by the folder's copy."""
    name = run.world.scenario.topology.algorithm
    plugin = split_plugin(name)
    return f"{run.path / 'algorithm' / Path(plugin[0]).name}:{plugin[1]}" if plugin else name


@dataclass(frozen=True)
class ReportInputs:
    """The runs that a report shows, and the flow and time that it shows first."""

    runs: list[Run]
    flow: Flow | None
    """The flow to show first, which is None only if the scenario has no flow."""
    time_s: float
    ranking: Ranking | None


def routings_record(path: Path) -> Record | None:
    """Return the folder's comparison.json if it compares routings, and otherwise None."""
    if not os.path.exists(path / RECORD_FILE):
        return None
    record = read_record(path / RECORD_FILE, FORMAT, CommonSummary)
    return record if "routings" in record else None


def open_inputs(path: Path, flow: str | None = None, at: str | None = None) -> ReportInputs:
    if is_sweep(path):
        raise InputError(f"{path} is a sweep, which has no page. Its curves are in {path / 'figures'}.")
    if routings_record(path):
        raise InputError(
            f"{path} compares routings. Leave the options out, or name one of the runs inside it."
        )
    ranking = Ranking(path) if os.path.exists(path / RECORD_FILE) else None
    runs = ranking.runs if ranking else [Run(path)]
    return ReportInputs(runs, _find_flow(runs[0], flow), time_in_run_s(runs[0], at), ranking)


def time_in_run_s(run: Run, text: str | None) -> float:
    """Parse `--at`, which is a time after the start or a date and time, into seconds after the start."""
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
    match = by_name.get(text) or next((flow for flow in flows if ":".join(flow[::-1]) == text), None)
    if match is None:
        raise InputError(f"--flow {text}: the run has no such SOURCE:DESTINATION. {choices(text, by_name)}")
    return match
