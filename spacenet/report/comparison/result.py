"""A finished comparison, and the record of it that comparison.json holds."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from spacenet.arrays import Bools, Floats
from spacenet.planning.routes import NO_COVERAGE
from spacenet.planning.world import World
from spacenet.report.comparison.entrants import BOUND
from spacenet.report.comparison.measures import Measures, light_ms, measure
from spacenet.report.comparison.samples import Samples, common_samples
from spacenet.results.writing import Summary

FORMAT = 1
Record = dict[str, Any]
_SHARED_KEYS = ("version", "name", "start", "duration_s", "step_s", "synthetic", "source", "satellites")
_FEW_IN_COMMON = 0.5


@dataclass(frozen=True)
class Comparison:
    world: World
    samples: dict[str, Samples]
    """By algorithm, with the bound last."""
    summaries: dict[str, Summary]

    @cached_property
    def common(self) -> Bools:
        return common_samples(list(self.samples.values()))

    @cached_property
    def light_ms(self) -> Floats:
        return light_ms(self.world)

    @cached_property
    def overall(self) -> dict[str, Measures]:
        """From the least mean delay to the most, then the bound."""
        rows = {name: self.measures(name) for name in self.samples}
        ranked = sorted(rows, key=lambda name: (name == BOUND, rows[name]["one_way_ms"] or math.inf, name))
        return {name: rows[name] for name in ranked}

    def measures(self, name: str, flow: int | None = None) -> Measures:
        flows = slice(None) if flow is None else slice(flow, flow + 1)
        return measure(self.world, self.samples[name], self.common, self.light_ms, flows)

    def record(self, figures: list[Record]) -> Record:
        first = next(iter(self.summaries.values()))
        covered = int((self.samples[BOUND].status != NO_COVERAGE).sum())
        counts = {"all": self.common.size, "covered": covered, "common": int(self.common.sum())}
        return {
            "format": FORMAT,
            **{key: first[key] for key in _SHARED_KEYS},
            "max_rate_mbps": first["max_rate_mbps"],
            "flows": len(self.world.flows),
            "samples": counts,
            "algorithms": [self._row(name, measures) for name, measures in self.overall.items()],
            "figures": figures,
            "notes": self.world.notes,
            "warnings": [*self.world.warnings, *self._warnings(counts)],
        }

    def _row(self, name: str, measures: Measures) -> Record:
        notes = self.summaries[name]["topology"]["notes"] if name in self.summaries else []
        return {"algorithm": name, "folder": None if name == BOUND else name, **measures, "notes": notes}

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
        return warnings
