"""Holds the registry of `Router` classes, which fill the forwarding tables of the nodes."""

import pkgutil
from typing import TYPE_CHECKING

from spacenet.errors import choices
from spacenet.scenario.network import split_plugin

if TYPE_CHECKING:
    from spacenet.emulation.routing.router import Router
    from spacenet.scenario.schema import Scenario

ROUTERS = {
    "ospf": "spacenet.emulation.routing.frr.ospf:OspfRouter",
    "isis": "spacenet.emulation.routing.frr.isis:IsisRouter",
    "bird": "spacenet.emulation.routing.bird:BirdRouter",
    "static": "spacenet.emulation.routing.static:StaticRouter",
    "none": "spacenet.emulation.routing.link_feed:NoRouter",
}
"""This maps each value of `emulation.routing` to a class, imported on use as `plan` needs only names."""


def check_routing(scenario: "Scenario") -> None:
    """Check that `emulation.routing` names a built-in router, or has the form FILE.py:NAME."""
    if (name := scenario.emulation.routing) not in ROUTERS and not split_plugin(name):
        hint = f"{choices(name, ROUTERS)} For your own, write FILE.py:NAME."
        raise scenario.error(("emulation", "routing"), f"{name!r} is unknown. {hint}")


def router_class(name: str) -> "type[Router]":
    """Return the class for a value of `emulation.routing`."""
    router: type[Router] = pkgutil.resolve_name(ROUTERS[name]) if name in ROUTERS else _own_class(name)
    return router


def _own_class(name: str) -> "type[Router]":
    """Return the router for a user's file. The file is run to see whether it holds a daemon or a function."""
    from spacenet.emulation.routing.function import FunctionRouter
    from spacenet.emulation.routing.own_daemon import daemon_router_class
    from spacenet.planning.own_routing import RoutingCode

    code = RoutingCode(name)
    return daemon_router_class(code) if code.is_daemon else FunctionRouter
