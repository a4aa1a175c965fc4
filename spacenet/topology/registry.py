"""This module finds the algorithm that a scenario names."""

from collections.abc import Callable
from pathlib import Path

from spacenet.errors import choices
from spacenet.scenario.network import split_plugin
from spacenet.scenario.schema import Scenario
from spacenet.topology.dotd import dotd
from spacenet.topology.greedy import greedy
from spacenet.topology.link_file import LinkFile
from spacenet.topology.plugin import Plugin
from spacenet.topology.window import Algorithm


def _grid(pattern: str) -> Algorithm:
    """Return a new grid algorithm.

    The grids and the spanner are imported only when they are wanted, because importing SciPy would add a
    third of a second to every plan.
    """
    from spacenet.topology.grids.grid import Grid, cross_steps, plus_steps
    from spacenet.topology.grids.motif import motif_steps

    return Grid({"plus": plus_steps, "cross": cross_steps, "motif": motif_steps}[pattern])


def _spanner() -> Algorithm:
    from spacenet.topology.spanner import Spanner

    return Spanner()


BUILT_IN: dict[str, Callable[[], Algorithm]] = {
    "dotd": lambda: dotd,
    "greedy": lambda: greedy,
    "plus-grid": lambda: _grid("plus"),
    "cross-grid": lambda: _grid("cross"),
    "motif": lambda: _grid("motif"),
    "spanner": _spanner,
}
"""Each function makes an algorithm for one run, because some algorithms keep state between re-plans."""
NAMES = (*BUILT_IN, "file", "none")
"""The names include `file` and `none`, which a comparison runs only when asked to."""


def find_algorithm(scenario: Scenario) -> Algorithm:
    name = scenario.topology.algorithm
    path = scenario.topology.path
    if name in BUILT_IN:
        return BUILT_IN[name]()
    if name == "none":
        return lambda _: []
    if name == "file":
        if path is None:
            problem = "`file` needs topology.path: Hypatia's isls.txt, or a run's isls.csv"
            raise scenario.error(("topology", "algorithm"), problem)
        return LinkFile(Path(path))
    if plugin := split_plugin(name):
        return Plugin(Path(plugin[0]), plugin[1])
    hint = f"{choices(name, NAMES)} For your own, write FILE.py:FUNCTION"
    raise scenario.error(("topology", "algorithm"), f"{name!r} is unknown. {hint}")


def algorithm_name(algorithm: Algorithm) -> str:
    """Return the name of a user's algorithm: `file.py:function` without the folder, or `python:name`."""
    if isinstance(algorithm, Plugin):
        return f"{algorithm.path.name}:{algorithm.function}"
    return f"python:{getattr(algorithm, '__name__', type(algorithm).__name__)}"
