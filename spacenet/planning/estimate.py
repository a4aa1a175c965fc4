"""This module estimates a plan's time and memory before it starts, and refuses a plan that cannot fit.

Each constant was fitted to runs of 1,600 to 40,000 satellites on one core of the machine that
docs/reference/performance.md describes. `scripts/benchmark planner estimates` sets the result beside
what is measured.
"""

import logging
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from spacenet.common.memory import free_memory_mb, ulimit_room_mb
from spacenet.errors import HostError
from spacenet.links.models import link_model
from spacenet.links.sight import horizon_km
from spacenet.orbits.constellation import Constellation
from spacenet.orbits.walker import EPOCH, walker_elements
from spacenet.planning.lazy_orbits import gains_from_lazy_orbits
from spacenet.scenario.schema import Scenario
from spacenet.topology.dotd import must_list_pairs
from spacenet.topology.registry import NAMES

announcements = logging.getLogger("spacenet.planning.announcements")
"""This logger announces long work before it starts. The command line shows it even without --verbose."""

_LONG_S, _LARGE_MB = 10.0, 1000.0
_SAMPLE = 400
"""This many satellites are sampled. Their 80,000 pairs give the share that can link to a few per cent."""
_PYTHON_S, _PYTHON_MB = 1.2, 170.0
_SPARE_ADDRESSES_MB = 200.0
"""The compiler and the threads map this much more. It is hardly used, but it counts against a ulimit."""


class Work(NamedTuple):
    """This is one part of a plan's cost, with advice on how to make it smaller."""

    what: str
    seconds: float
    size_bytes: float
    advice: str
    saves_only_time: str = ""


@dataclass(frozen=True)
class PlanEstimate:
    """This estimates a plan's processor time to a factor of about two, and peak memory to about a third."""

    parts: tuple[Work, ...]
    knows_algorithm: bool

    @property
    def time_s(self) -> float:
        return _PYTHON_S + sum(part.seconds for part in self.parts)

    @property
    def memory_mb(self) -> float:
        return _PYTHON_MB + sum(part.size_bytes for part in self.parts) / 1e6

    def __str__(self) -> str:
        besides = "" if self.knows_algorithm else ", besides what your algorithm takes"
        text = (
            f"Planning will take about {_time_text(self.time_s)} and {_size_text(self.memory_mb)}{besides}."
        )
        if self.time_s < 6 * _LONG_S:
            return text
        slowest = max(self.parts, key=lambda part: part.seconds)
        advice = f"To save time, {slowest.saves_only_time}{slowest.advice}."
        return f"{text} The slowest part is {slowest.what}. {advice}"

    def announce(self) -> None:
        is_long = self.time_s >= _LONG_S or self.memory_mb >= _LARGE_MB
        announcements.log(logging.INFO if is_long else logging.DEBUG, "%s", self)

    def require_room(self) -> None:
        """Raise HostError if the plan would not fit in free memory, or within a ulimit.

        Python and its libraries are in memory already, so only the parts need room.
        """
        need_mb = self.memory_mb - _PYTHON_MB
        for name, room_mb in ulimit_room_mb().items():
            if need_mb + _SPARE_ADDRESSES_MB > room_mb:
                raise self._refusal(need_mb + _SPARE_ADDRESSES_MB, f"`{name}` leaves {_size_text(room_mb)}")
        if need_mb > (room_mb := free_memory_mb()):
            raise self._refusal(need_mb, f"this machine has {_size_text(room_mb)} free")

    def _refusal(self, need_mb: float, limit: str) -> HostError:
        largest = max(self.parts, key=lambda part: part.size_bytes)
        need = _size_text(need_mb)
        if largest.size_bytes / 1e6 < need_mb / 4:
            return HostError(f"Planning needs about {need} more memory, and {limit}. Give it more.")
        return HostError(
            f"Planning needs about {need} of memory, mostly for {largest.what}, and {limit}. "
            f"Give it more, or {largest.advice}."
        )


def estimate_plan(scenario: Scenario, constellation: Constellation, algorithm: str) -> PlanEstimate:
    rows = np.random.default_rng(0).permutation(len(constellation))[:_SAMPLE]
    sample = Constellation([constellation.elements[row] for row in rows], constellation.start)
    return _estimate(scenario, sample, len(constellation), algorithm)


def require_room_for_shells(scenario: Scenario, algorithm: str) -> None:
    """Raise HostError if a plan of the scenario's shells would not fit in memory.

    Merely generating a million satellites takes long, so the estimate comes from thinned shells.
    """
    shells = scenario.constellation.shells or ()
    satellites = sum(shell.satellites for shell in shells)
    if satellites > 50 * _SAMPLE and not scenario.constellation.select:
        sizes = [math.ceil(shell.satellites * _SAMPLE / satellites) for shell in shells]
        thin = [
            shell.model_copy(update={"satellites": size, "planes": min(shell.planes, math.isqrt(size))})
            for shell, size in zip(shells, sizes, strict=True)
        ]
        _estimate(scenario, Constellation(walker_elements(thin), EPOCH), satellites, algorithm).require_room()


def _estimate(scenario: Scenario, sample: Constellation, satellites: int, algorithm: str) -> PlanEstimate:
    loading = Work(f"{satellites:,} satellites", 6e-5 * satellites, 3200 * satellites, "use fewer satellites")
    links = _choosing_links(scenario, sample, satellites, algorithm)
    steps = max(1, math.ceil(scenario.duration_s / scenario.step_s - 1e-9))
    parts = (
        loading,
        links,
        _paths(scenario, satellites, steps, algorithm),
        _stations(scenario, satellites, steps),
    )
    return PlanEstimate(parts, algorithm in NAMES)


def _choosing_links(scenario: Scenario, sample: Constellation, satellites: int, algorithm: str) -> Work:
    settings = scenario.effective_topology
    replans = max(1, math.ceil((scenario.duration_s - scenario.step_s / 2) / settings.interval_s))
    slots = math.floor(settings.horizon_s / settings.slot_s) + 1
    pairs, lasting = (share * satellites**2 / 2 for share in _shares_in_sight(scenario, sample))
    what = f"choosing links by {algorithm} among some {_two_digits(pairs):,.0f} pairs in sight"
    advice = "use fewer satellites, a shorter topology.max_range_km, or --algorithm plus-grid"
    if algorithm == "dotd" and must_list_pairs(settings, link_model(scenario, "isl")):
        first_s = later_s = slots * (2.8e-7 * pairs + 1e-3)
        size_bytes = 180 * pairs
    elif algorithm == "dotd":
        first_s = later_s = slots * (3e-6 * satellites + 3e-9 * lasting + 3e-4) + 1.8e-7 * lasting
        kept_bytes = slots * satellites * (56 + 4 * settings.ports)
        size_bytes = 28 * lasting + kept_bytes
        advice = "lengthen topology.slot" if kept_bytes > 28 * lasting else advice
    else:
        # The spanner's search grows with the constellation only up to a certain size.
        spanner_s = min(1e-5 * satellites**2, 14) + 1e-6 * pairs
        first_s, later_s, size_bytes = {
            "greedy": (1.4e-7 * pairs, 1.4e-7 * pairs, 64 * pairs),
            "motif": (2.5e-6 * pairs, 6e-5 * satellites, 4000 * satellites),
            "spanner": (spanner_s, 0.6 * spanner_s, 1e4 * satellites + 8 * pairs),
            "none": (0, 0, 0),
        }.get(algorithm, (6e-5 * satellites, 6e-5 * satellites, 4000 * satellites))
    seconds = first_s + (replans - 1) * (later_s + 1e-3)
    return Work(what, seconds, size_bytes, advice, "lengthen topology.interval, or " if replans > 1 else "")


def _shares_in_sight(scenario: Scenario, sample: Constellation) -> tuple[float, float]:
    """Return the share of all pairs that can link at the start, and the share that can at the horizon too."""
    settings = scenario.effective_topology
    in_sight = []
    low, high = np.triu_indices(len(sample), 1)
    for time_s in (0.0, settings.horizon_s):
        position_km = sample.position_teme_km(time_s)
        reach_km = np.minimum(
            horizon_km(position_km)[low] + horizon_km(position_km)[high], settings.max_range_km
        )
        in_sight.append(np.linalg.norm(position_km[low] - position_km[high], axis=1) < reach_km)
    pairs = max(1, len(low))
    return int(in_sight[0].sum()) / pairs, int((in_sight[0] & in_sight[1]).sum()) / pairs


def _paths(scenario: Scenario, satellites: int, steps: int, algorithm: str) -> Work:
    flows = scenario.flow_pairs
    nodes = satellites + len(scenario.places)
    sources = len({source for source, _ in flows})
    # DoTD and Greedy favour short links, so their paths grow with the side of the constellation.
    hops = {"spanner": 8, "none": 1}.get(algorithm, 0.45 * math.sqrt(satellites))
    propagation_s = (2e-7 if gains_from_lazy_orbits(scenario, satellites) else 7e-7) * satellites
    step_s = (
        1e-3 + propagation_s + satellites * (1.5e-7 + 2.5e-8 * sources) + len(flows) * (4e-7 + 3e-8 * hops)
    )
    kept_bytes = steps * (200 + len(flows) * (20 + 2 * hops))
    size_bytes = kept_bytes + len(flows) * (3000 + 50 * hops) + 4 * sources * nodes
    what = f"the paths of {len(flows):,} flows at {steps:,} steps"
    advice = "lengthen `step`, shorten `duration`, or list fewer `flows`"
    return Work(what, steps * step_s + 4e-5 * len(flows), size_bytes, advice)


def _stations(scenario: Scenario, satellites: int, steps: int) -> Work:
    stations = len(scenario.places)
    # The nearest of 1,584 satellites changes about once a minute, and sooner the closer they fly together.
    handovers = stations * min(steps, scenario.duration_s * math.sqrt(satellites) / 2400)
    seconds = stations * (8e-5 + steps * (1.5e-7 + 2e-10 * satellites)) + 1.5e-5 * handovers
    what = f"the handovers of {stations:,} stations"
    return Work(what, seconds, 3000 * stations + 900 * handovers, "shorten `duration`, or use fewer stations")


def _time_text(seconds: float) -> str:
    unit, length_s = ("h", 3600) if seconds >= 7200 else ("min", 60) if seconds >= 120 else ("s", 1)
    return f"{_two_digits(seconds / length_s):,.0f} {unit}"


def _size_text(size_mb: float) -> str:
    return f"{_two_digits(size_mb):,.0f} MB" if size_mb < 995 else f"{_two_digits(size_mb / 1000):,g} GB"


def _two_digits(value: float) -> float:
    return float(f"{value:.2g}")
