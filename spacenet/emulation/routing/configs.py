"""FRR's configuration files, from the templates beside this module."""

from collections.abc import Mapping
from dataclasses import dataclass

import jinja2

from spacenet.emulation.machine import NodeSpec

MAX_COST = 65535

_TEMPLATES = jinja2.Environment(
    loader=jinja2.PackageLoader("spacenet.emulation.routing"),
    undefined=jinja2.StrictUndefined,
    trim_blocks=True,
    keep_trailing_newline=True,
    auto_reload=False,
)


@dataclass(frozen=True)
class Timers:
    hello_s: int = 1
    dead_s: int = 4
    retransmit_s: int = 3
    spf_delay_ms: int = 0
    spf_hold_ms: int = 10


def zebra_config(node: NodeSpec) -> str:
    return _TEMPLATES.get_template("zebra.conf.j2").render(node=node)


def ospfd_config(node: NodeSpec, costs: Mapping[str, int], timers: Timers, *, advertised: bool = True) -> str:
    """`costs` is by device name. Only an `advertised` node's own address is announced."""
    template = _TEMPLATES.get_template("ospfd.conf.j2")
    return template.render(node=node, costs=costs, timers=timers, advertised=advertised)


def interface_config(device: str, cost: int, timers: Timers) -> str:
    return _TEMPLATES.get_template("interface.conf.j2").render(device=device, cost=cost, timers=timers)
