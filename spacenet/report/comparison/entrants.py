"""Which algorithms a comparison runs, and what each one's folder is called."""

import os
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from spacenet.errors import InputError, choices
from spacenet.scenario.network import split_plugin
from spacenet.scenario.schema import Scenario
from spacenet.topology.registry import BUILT_IN, find_algorithm

BOUND = "bound"


@dataclass(frozen=True)
class Entrant:
    name: str
    """Of its row and of its folder."""
    scenario: Scenario


def entrants_of(scenario: Scenario, algorithms: Sequence[str] | None) -> list[Entrant]:
    """By default, every built-in algorithm and the scenario's own. All are checked before any is run."""
    wanted = [*BUILT_IN, scenario.topology.algorithm] if algorithms is None else map(_checked, algorithms)
    entrants, taken = [], {*BUILT_IN, "file", BOUND, "figures"}
    for algorithm in dict.fromkeys(wanted):
        topology = scenario.topology.model_copy(update={"algorithm": algorithm})
        own = scenario.model_copy(update={"topology": topology})
        find_algorithm(own)
        entrants.append(Entrant(_name(algorithm, taken), own))
    if not entrants:
        raise InputError("--algorithms: name at least one, such as --algorithms dotd,spanner.")
    if not scenario.flow_pairs:
        raise scenario.error(("flows",), "there is no flow to compare. Give at least two stations and a flow")
    # A user's own is the likeliest to fail, so it should not wait for the others.
    return sorted(entrants, key=lambda entrant: entrant.name in BUILT_IN)


def _checked(algorithm: str) -> str:
    if plugin := split_plugin(algorithm):
        return f"{os.path.abspath(os.path.expanduser(plugin[0]))}:{plugin[1]}"
    if algorithm not in (*BUILT_IN, "file"):
        hint = choices(algorithm, [*BUILT_IN, "file"])
        raise InputError(
            f"--algorithms: {algorithm!r} is unknown. {hint} For your own, write FILE.py:FUNCTION."
        )
    return algorithm


def _name(algorithm: str, taken: set[str]) -> str:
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
