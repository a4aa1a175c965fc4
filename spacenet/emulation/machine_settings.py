"""Gathers what a machine must know of a scenario: its nodes, and the one record of its links' settings."""

import secrets
from dataclasses import replace
from pathlib import Path

from spacenet.emulation.addresses import control_traffic_over
from spacenet.emulation.context import NodeSelection
from spacenet.emulation.dataplane.settings import LinkSettings
from spacenet.emulation.machines.interface import Machine, MachineFactory, MachineSettings
from spacenet.emulation.routing import ROUTERS, router_class
from spacenet.emulation.timetables import timed_terminals
from spacenet.links.queues import link_queue, terminal_queue
from spacenet.planning.world import World
from spacenet.scenario.schema import Scenario

_MOST_HTB_NODES = 2500
"""The kernel searches one list of all htbs to add or remove any. At 10,000 nodes that takes milliseconds."""


def machine_settings(world: World, selection: NodeSelection, shaper: str) -> MachineSettings:
    scenario = world.scenario
    router = router_class(scenario.emulation.routing)
    # Nodes get the folders of every protocol, since a user may start any of the daemons by hand.
    private_folders = {
        path: user for name in ROUTERS for path, user in router_class(name).private_folders.items()
    }
    is_htb_everywhere = router.runs_daemons or len(selection.specs) <= _MOST_HTB_NODES
    links = LinkSettings(
        queue=link_queue(scenario),
        terminal_queue=terminal_queue(scenario),
        terminals=timed_terminals(world, selection),
        control_traffic=control_traffic_over(scenario.emulation.ip_versions, router.control_traffic),
        bare_nodes=frozenset(() if is_htb_everywhere else selection.specs.keys() - selection.destinations),
        serialisation=scenario.emulation.serialisation,
    )
    return MachineSettings(tuple(selection.specs.values()), shaper, links, private_folders)


def run_seed(scenario: Scenario, shaper: str) -> int | None:
    """Return the scenario's seed, or else a fresh one. netem takes no seed, so none is drawn for it."""
    if scenario.emulation.seed is None and shaper == "relay":
        return secrets.randbits(32)
    return scenario.emulation.seed


def with_seed(make_machine: MachineFactory, seed: int | None) -> MachineFactory:
    """Return a factory whose machine has this seed in its links' settings, as all its workers then do."""

    def make_seeded(settings: MachineSettings, folder: Path) -> Machine:
        return make_machine(replace(settings, links=settings.links._replace(seed=seed or 0)), folder)

    return make_seeded
