"""Finds the algorithm that a scenario names."""

from spacenet.errors import choices
from spacenet.scenario.schema import Scenario
from spacenet.topology.dotd import dotd
from spacenet.topology.window import Algorithm

_BUILT_IN: dict[str, Algorithm] = {"dotd": dotd}


def find_algorithm(scenario: Scenario) -> Algorithm:
    name = scenario.topology.algorithm
    if name not in _BUILT_IN:
        raise scenario.error(("topology", "algorithm"), f"{name!r} is unknown. {choices(name, _BUILT_IN)}")
    return _BUILT_IN[name]
