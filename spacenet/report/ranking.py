"""Opens the folder that `compare` wrote."""

import shlex
from functools import cached_property
from pathlib import Path

import numpy as np
from pydantic import BaseModel

from spacenet.arrays import Floats, Ints
from spacenet.report.comparison.result import FORMAT
from spacenet.results.reading import Run
from spacenet.results.records import Heading, read_record
from spacenet.results.rows import damaged
from spacenet.scenario.network import split_plugin

RECORD_FILE = "comparison.json"
SHARES = np.linspace(0, 1, 201)


class _Row(BaseModel):
    algorithm: str
    folder: str | None
    one_way_ms: float | None
    notes: list[str]


class _Samples(BaseModel):
    all: int
    common: int


class _Record(Heading):
    algorithms: list[_Row]
    samples: _Samples


class Ranking:
    def __init__(self, path: Path) -> None:
        self.record = read_record(path / RECORD_FILE, FORMAT, _Record)
        self.runs = [Run(path / row["folder"]) for row in self.record["algorithms"] if row["folder"]]
        """Best first."""
        if not self.runs:
            raise damaged(path / RECORD_FILE, "names no run folder")

    @cached_property
    def delay_quantiles_ms(self) -> list[Floats]:
        """Each run's one-way delay at `SHARES`, over the ranking's samples: those in which all have a path.

        As in the ranking, a run that never has a path has no figures, and takes no samples from the others.
        """
        delays_ms = [run.delays_ms() for run in self.runs]
        routed = [mask for mask in map(np.isfinite, delays_ms) if mask.any()]
        common = np.logical_and.reduce(routed)
        used = [one[common & np.isfinite(one)] for one in delays_ms]
        return [np.quantile(one, SHARES) if len(one) else one for one in used]

    def repeat_command(self) -> str:
        """Only the scenario of a replay knows the file that it replays, so that one is the base."""
        names = [_algorithm(run) for run in self.runs]
        base = self.runs[names.index("file") if "file" in names else 0]
        words = ["spacenet", "compare", str(base.path / "scenario.yaml"), "--algorithms", ",".join(names)]
        return shlex.join(words)


def links_lost(run: Run) -> Ints:
    """How many inter-satellite links have gone down, up to and including each step."""
    steps = len(run.world.times_s)
    return np.cumsum(np.bincount(run.isls.end, minlength=steps)[:steps])


def _algorithm(run: Run) -> str:
    """A plug-in is named by the copy of it that its run folder keeps."""
    name = run.world.scenario.topology.algorithm
    plugin = split_plugin(name)
    return f"{run.path / 'algorithm' / Path(plugin[0]).name}:{plugin[1]}" if plugin else name
