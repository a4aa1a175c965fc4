"""Exports the corridor at one step as a containerlab topology, with FRR in nodes and netem on links."""

import math
import re

import numpy as np
import yaml

from spacenet.common.arrays import Bools
from spacenet.emulation.addresses import hosts_file, node_spec
from spacenet.emulation.nodes.spec import NodeSpec
from spacenet.emulation.routing.frr.ospf import OSPF_COSTS
from spacenet.emulation.routing.link_state import Interface, Timers, render
from spacenet.links.queues import Queue, link_queue
from spacenet.planning.corridor import corridor
from spacenet.planning.isls import NamedAlgorithm
from spacenet.planning.network import Links, loss_shares
from spacenet.planning.nodes import GATEWAY
from spacenet.planning.timeline import Timeline, reroute
from spacenet.results.reading import Run
from spacenet.scenario.schema import Scenario

_IMAGE = "quay.io/frrouting/frr:10.2.5"
_DAEMONS = 'ospfd=yes\nvtysh_enable=yes\nzebra_options="-A 127.0.0.1"\nospfd_options="-A 127.0.0.1"\n'
_RESERVED_NAMES = ("host", "macvlan", "mgmt-net")
"""At the end of a link, containerlab takes these names to mean a device of the host."""

_SYSCTLS = {
    "net.ipv4.conf.all.rp_filter": 0,
    "net.ipv4.ip_default_ttl": 255,
    "net.ipv4.igmp_max_memberships": 1024,
}


def containerlab_files(run: Run, step: int) -> tuple[dict[str, str], list[str]]:
    """Return the text of each file by name, and notes that the user should read."""
    world, settings = run.world, run.world.scenario.emulation
    in_corridor = _corridor(run)
    links = run.links(step)
    links = links.only(in_corridor[links.ends[:, 0]] & in_corridor[links.ends[:, 1]])
    specs = {node: node_spec(world.nodes, node) for node in np.flatnonzero(in_corridor).tolist()}
    devices: dict[int, dict[str, int]] = {node: {} for node in specs}
    endpoints: list[list[str]] = [[] for _ in range(len(links))]
    for row, ends in enumerate(links.ends.tolist()):
        for node in ends:
            device = f"eth{len(devices[node]) + 1}"
            devices[node][device] = row
            endpoints[row].append(f"{_lab_name(specs[node])}:{device}")
    lab = "-".join(["spacenet", *re.findall("[a-z0-9]+", run.summary["name"].lower())])[:40].strip("-")
    files = {
        f"{lab}.clab.yml": _topology(
            lab, list(specs.values()), endpoints, settings.mtu, world.nodes.satellites
        ),
        "daemons": _DAEMONS,
        "vtysh.conf": "service integrated-vtysh-config\n",
        "hosts": hosts_file(specs.values()),
    }
    for node, spec in specs.items():
        files[f"nodes/{spec.host_name}/frr.conf"] = _frr_config(spec, devices[node], links)
        files[f"nodes/{spec.host_name}/setup.sh"] = _setup(spec, devices[node], links, run)
    live = int(in_corridor[: world.nodes.satellites].sum())
    notes = [
        f"{live:,} of {world.nodes.satellites:,} satellites and {len(links):,} links, as at "
        f"{world.times_s[step]:g} s. In the folder, run: containerlab deploy",
        "This export follows containerlab's documented format. SpaceNet's tests do not deploy it.",
    ]
    notes += _link_notes(world.scenario)
    if world.segment and world.segment.slotted:
        notes.append(
            "A terminal's link has this step's rates, and none of its profile's or recording's delays."
        )
    return files, notes


def _link_notes(scenario: Scenario) -> list[str]:
    """Return a note for each setting of the links that the lab's netem does not follow."""
    settings = scenario.emulation
    notes = []
    if not settings.serialisation:
        notes.append("Its links add each packet's size over the rate, as under emulation.serialisation.")
    if settings.seed is not None:
        notes.append("Its random loss does not follow emulation.seed.")
    if settings.ecn:
        notes.append("Its TCP asks for ECN, but its queues mark no packets.")
    if settings.queue_discipline != "drop-tail":
        notes.append(f"Its queues are drop-tail, where the scenario has {settings.queue_discipline}.")
    if scenario.with_role("terminal") and scenario.access.queue_discipline not in (None, "drop-tail"):
        notes.append(
            f"A terminal's queue is drop-tail, where `access` has {scenario.access.queue_discipline}."
        )
    return notes


def _corridor(run: Run) -> Bools:
    """Return a mask of the nodes that were live, or that would be if this plan were emulated."""
    world = run.world
    all_nodes = np.ones(len(world.nodes), bool)
    if run.live is not None and not run.live.all():
        in_corridor = np.concatenate((run.live, ~world.nodes.has_role(GATEWAY)[world.nodes.satellites :]))
        in_corridor[run.ground.links[:, 1]] = True
        return in_corridor
    # The stored links stand in for the algorithm, which may be a plug-in and is never run.
    stored = NamedAlgorithm(run.summary["algorithm"], lambda window: (), is_in_scenario=False)
    unrouted = Timeline(world, run.schedule, (), run.isls, run.isls, run.ground, (), stored)
    return corridor(reroute(unrouted, run.schedule, all_nodes))


def _lab_name(spec: NodeSpec) -> str:
    return f"{spec.host_name}--node" if spec.host_name in _RESERVED_NAMES else spec.host_name


def _topology(lab: str, specs: list[NodeSpec], endpoints: list[list[str]], mtu: int, satellites: int) -> str:
    nodes = {
        _lab_name(spec): {
            "kind": "linux",
            "image": _IMAGE,
            "group": "station" if spec.index >= satellites else "satellite",
            # A management network would be a second path between every two nodes.
            "network-mode": "none",
            "binds": [
                "daemons:/etc/frr/daemons",
                "vtysh.conf:/etc/frr/vtysh.conf",
                f"nodes/{spec.host_name}/frr.conf:/etc/frr/frr.conf",
                "hosts:/spacenet/hosts:ro",
                f"nodes/{spec.host_name}/setup.sh:/spacenet/setup.sh:ro",
            ],
            "exec": ["sh /spacenet/setup.sh"],
        }
        for spec in specs
    }
    links = {"links": [{"endpoints": ends, "mtu": mtu} for ends in endpoints]} if endpoints else {}
    return yaml.safe_dump({"name": lab, "topology": {"nodes": nodes, **links}}, sort_keys=False)


def _frr_config(spec: NodeSpec, devices: dict[str, int], links: Links) -> str:
    """Return a node's frr.conf.

    The links of a node that does not forward all get the same extra cost, so that no route passes through it.
    """
    costs = {
        device: min(OSPF_COSTS.highest, max(1, round(links.cost[row]))) for device, row in devices.items()
    }
    extra_cost = 0 if spec.forwards else OSPF_COSTS.highest - max(costs.values(), default=0)
    costs = {device: cost + extra_cost for device, cost in costs.items()}
    forwarding = "ip forwarding\n" if spec.forwards else "no ip forwarding\n"
    interfaces = [Interface(device, cost, Timers()) for device, cost in costs.items()]
    ospfd = render("ospfd", node=spec, interfaces=interfaces, timers=Timers(), advertised=True)
    return render("zebra", node=spec) + forwarding + ospfd


def _setup(spec: NodeSpec, devices: dict[str, int], links: Links, run: Run) -> str:
    """Return a node's setup.sh. As in an emulation, every device carries the node's one address."""
    sysctls = {**_SYSCTLS, "net.ipv4.ip_forward": int(spec.forwards)}
    if run.world.scenario.emulation.ecn:
        sysctls["net.ipv4.tcp_ecn"] = 1
    lines = ["#!/bin/sh", "set -e", *(f"sysctl -qw {name}={value}" for name, value in sysctls.items())]
    lines.append(f"ip address replace {spec.address}/32 dev lo")
    scenario = run.world.scenario
    loss_share = loss_shares(scenario, links, run.world.nodes.satellites)
    for device, row in devices.items():
        direction = row, int(spec.index == links.ends[row, 1])
        netem = _netem(
            links.delay_ms[row], links.rate_mbps[direction], 100 * loss_share[direction], link_queue(scenario)
        )
        lines += [
            f"sysctl -qw net.ipv4.conf.{device}.rp_filter=0",
            f"ip address replace {spec.address}/32 dev {device}",
            f"tc qdisc replace dev {device} root netem {netem}",
        ]
    return "\n".join([*lines, "cat /spacenet/hosts >> /etc/hosts", ""])


def _netem(delay_ms: float, rate_mbps: float, loss_percent: float, queue: Queue) -> str:
    """Return netem's arguments for a link. Its limit counts frames in flight as well as queued frames."""
    held_bytes = 125 * rate_mbps * delay_ms + queue.buffer_bytes(np.array([rate_mbps]))[0]
    return (
        f"delay {round(1000 * delay_ms)}us rate {max(1, round(1000 * rate_mbps))}kbit "
        f"limit {math.ceil(held_bytes / queue.frame_bytes)}"
        + (f" loss {loss_percent:g}%" if loss_percent else "")
    )
