"""Runs a comparison: a plan for each algorithm, then the bound that none of them can beat."""

import os
import re
import tempfile
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from spacenet.common.arrays import Floats
from spacenet.common.progress import Progress, no_progress
from spacenet.errors import InputError, choices
from spacenet.experiments.carried import Carried, carry
from spacenet.experiments.comparison import BOUND, Comparison
from spacenet.experiments.demand import demand_matrix
from spacenet.experiments.metrics import PathSamples, samples_of
from spacenet.experiments.remote import PlanRunner, input_files, run_remotely
from spacenet.links.budget import LIGHT_KM_PER_S
from spacenet.links.sight import feasible_pairs
from spacenet.orbits.constellation import Constellation
from spacenet.planning.conditions import Schedule
from spacenet.planning.timeline import Timeline, load_world, make_timeline
from spacenet.planning.world import NO_LINKS, World
from spacenet.results.folder import RunFolder
from spacenet.results.writing import Summary, plan_summary, write_plan
from spacenet.scenario.network import split_plugin
from spacenet.scenario.schema import Scenario
from spacenet.topology.registry import BUILT_IN, NAMES, find_algorithm

# With more flows, few satellites are far from all of them, so pruning does not pay. This round number affects
# only speed.
_MOST_FLOWS_TO_PRUNE = 64


@dataclass(frozen=True)
class Variant:
    """The scenario under one of the algorithms that are compared."""

    name: str
    """The name of the variant's row in the tables, and of its folder."""
    scenario: Scenario


def variants_of(scenario: Scenario, algorithms: Sequence[str] | None) -> list[Variant]:
    """Return the scenario under each algorithm, after checking them all.

    By default, the algorithms are all the built-in ones and the scenario's own.
    """
    wanted = [*BUILT_IN, scenario.topology.algorithm] if algorithms is None else map(_checked, algorithms)
    variants, taken = [], {*NAMES, BOUND, "figures"}
    for algorithm in dict.fromkeys(wanted):
        topology = scenario.topology.model_copy(update={"algorithm": algorithm})
        variant_scenario = scenario.model_copy(update={"topology": topology})
        find_algorithm(variant_scenario)
        variants.append(Variant(folder_name(algorithm, taken), variant_scenario))
    if not variants:
        raise InputError("--algorithms: name at least one, such as --algorithms dotd,spanner.")
    if not scenario.flow_pairs:
        raise scenario.error(("flows",), "there is no flow to compare. Give at least two stations and a flow")
    # A user's algorithm is the likeliest to fail, so it runs before the built-in ones.
    return sorted(variants, key=lambda variant: variant.name in BUILT_IN)


def _checked(algorithm: str) -> str:
    """Return an algorithm's name, with a plug-in's path made absolute, or refuse an unknown name."""
    if plugin := split_plugin(algorithm):
        return f"{os.path.abspath(os.path.expanduser(plugin[0]))}:{plugin[1]}"
    if algorithm not in NAMES:
        hint = choices(algorithm, NAMES)
        raise InputError(
            f"--algorithms: {algorithm!r} is unknown. {hint} For your own, write FILE.py:FUNCTION."
        )
    return algorithm


def folder_name(algorithm: str, taken: set[str]) -> str:
    """Return a folder name for an algorithm. A plug-in gets one that is not yet in `taken`, and is added."""
    plugin = split_plugin(algorithm)
    if plugin is None:
        return algorithm
    name = base = "-".join(re.findall(r"\w+", f"{Path(plugin[0]).stem} {plugin[1]}")) or "plugin"
    suffix = 1
    while name.casefold() in taken:
        suffix += 1
        name = f"{base}-{suffix}"
    taken.add(name.casefold())
    return name


def run_comparison(
    variants: Sequence[Variant],
    folder: RunFolder,
    progress: Progress = no_progress,
    cluster: PlanRunner | None = None,
) -> Comparison:
    """Plan each variant into a run folder of its own inside `folder`."""
    world, schedule = load_world(variants[0].scenario)
    if cluster:
        comparison = _compare_remotely(cluster, variants, world, folder, progress)
    else:
        comparison = compare_plans(variants, world.constellation, folder, progress)
    known_ms = np.fmin.reduce([samples.one_way_ms for samples in comparison.samples.values()])
    bound = bound_samples(world, schedule, known_ms, progress)
    return replace(comparison, samples={**comparison.samples, BOUND: bound})


def compare_plans(
    variants: Sequence[Variant],
    constellation: Constellation,
    folder: RunFolder | None = None,
    progress: Progress = no_progress,
) -> Comparison:
    """Plan and compare the variants, without the bound. The plans are saved only if `folder` is given."""
    world, _ = load_world(variants[0].scenario, constellation)
    demand = demand_matrix(world.scenario)
    samples, summaries, carried = {}, {}, {}
    for variant in variants:
        variant_progress = named_progress(progress, variant.name)
        timeline = make_timeline(variant.scenario, constellation=constellation, progress=variant_progress)
        samples[variant.name] = samples_of(timeline)
        summaries[variant.name] = _save(timeline, variant, folder) if folder else plan_summary(timeline)
        if demand:
            carried[variant.name] = carry(timeline, demand, variant_progress)
    return Comparison(world, samples, summaries, demand, carried)


class _RemotePlan(NamedTuple):
    """What another machine sends back of one variant."""

    samples: PathSamples
    summary: Summary
    carried: dict[str, Carried]
    files: dict[str, str | bytes]
    """The files of the run folder. The summary is sent as text, so that the paths of inputs in it are changed
    back from the remote machine's to this one's.
    """


def _compare_remotely(
    cluster: PlanRunner, variants: Sequence[Variant], world: World, folder: RunFolder, progress: Progress
) -> Comparison:
    jobs, plans = [], {}
    for variant in variants:
        scenario = load_world(variant.scenario, world.constellation)[0].scenario.model_copy()
        # A user's code cannot be sent to another process, which loads it again.
        scenario.loaded_models.clear()
        jobs.append((Variant(variant.name, scenario), world.constellation))
    progress("Planning on the cluster", 0, len(jobs))
    for index, plan in run_remotely(cluster, _plan_on_worker, jobs, lambda job: input_files(job[0].scenario)):
        for name, content in plan.files.items():
            folder.write_bytes(name, content.encode() if isinstance(content, str) else content)
        (folder.path / "summary.json").unlink(missing_ok=True)
        plans[index] = plan._replace(files={})
        progress("Planning on the cluster", len(plans), len(jobs))
    named = {variant.name: plans[index] for index, variant in enumerate(variants)}
    return Comparison(
        world,
        {name: plan.samples for name, plan in named.items()},
        {name: plan.summary for name, plan in named.items()},
        demand_matrix(world.scenario),
        {name: plan.carried[name] for name, plan in named.items() if plan.carried},
    )


def _plan_on_worker(job: tuple[Variant, Constellation]) -> _RemotePlan:
    variant, constellation = job
    with tempfile.TemporaryDirectory(prefix="spacenet-plan-") as scratch:
        comparison = compare_plans([variant], constellation, RunFolder(Path(scratch), []))
        files = {
            path.relative_to(scratch).as_posix(): path.read_bytes().decode()
            if path.name == "summary.json"
            else path.read_bytes()
            for path in Path(scratch).rglob("*")
            if path.is_file()
        }
    return _RemotePlan(
        comparison.samples[variant.name], comparison.summaries[variant.name], comparison.carried, files
    )


def named_progress(progress: Progress, name: str) -> Progress:
    return lambda stage, done, total: progress(f"{name}: {stage.lower()}", done, total)


def _save(timeline: Timeline, variant: Variant, parent: RunFolder) -> Summary:
    summary = write_plan(RunFolder.claim(parent.path / variant.name, variant.name), timeline)
    # The empty file that claimed the parent would make it look like a run. The parent now holds a result,
    # which keeps other runs out.
    (parent.path / "summary.json").unlink(missing_ok=True)
    return summary


def bound_samples(world: World, schedule: Schedule, known_ms: Floats, progress: Progress) -> PathSamples:
    """Return the paths of least delay that any topology could give.

    They may use every feasible link at once, with no limit on ports. `known_ms` is the delay of some path for
    each step and flow, or NaN. It only saves time.
    """
    # Under another cost the cheapest path is not the quickest, and would bound nothing.
    emulation = world.scenario.emulation.model_copy(update={"cost": "delay"})
    world = World(world.scenario.model_copy(update={"emulation": emulation}), world.constellation)
    samples = PathSamples(world)
    attached = NO_LINKS
    for step, time_s in enumerate(world.times_s):
        position_km, conditions = world.position_km(step), schedule.at(time_s)
        pairs, _ = feasible_pairs(
            _within_reach_km(world, step, position_km, known_ms[step]),
            world.scenario.effective_topology.max_range_km,
        )
        solved = world.solve(world.geometry(step, position_km, pairs), conditions, attached)
        attached = solved.ground.ends
        samples.add(step, solved.routes, position_km, conditions)
        progress("Finding the bound", step + 1, len(world.times_s))
    return samples


def _within_reach_km(world: World, step: int, position_km: Floats, known_ms: Floats) -> Floats:
    """Return the satellites' positions, with NaN for each that cannot be on a quickest path.

    A satellite is ruled out if, for every flow, going straight through it is slower than the known path.
    """
    satellite_km = position_km[: world.nodes.satellites]
    if len(world.flows) > _MOST_FLOWS_TO_PRUNE or world.segment:
        return satellite_km
    is_served = np.isin(world.flows, world.geometry(step, position_km, NO_LINKS).overhead[:, 1])
    covered = (is_served | (world.flows < world.nodes.satellites)).all(axis=1)
    limit_km = np.nan_to_num(known_ms[covered] / 1000 * LIGHT_KM_PER_S, nan=np.inf) + 1
    offset_km = position_km[world.flows[covered]][:, :, None, :] - satellite_km
    via_km = np.linalg.norm(offset_km, axis=3).sum(axis=1)
    return np.where((via_km <= limit_km[:, None]).any(axis=0)[:, None], satellite_km, np.nan)
