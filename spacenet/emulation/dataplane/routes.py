"""Writes and reads the routes in a node's kernel table."""

import contextlib
import errno
from collections.abc import Mapping

from spacenet.emulation.dataplane.interface import NextHops
from spacenet.emulation.dataplane.wiring import FIRST_DEVICE_INDEX
from spacenet.emulation.kernel import iproute, sysctls
from spacenet.emulation.nodes.network import NodeNetwork
from spacenet.emulation.nodes.spec import NodeSpec

_MESSAGES_A_SEND = 256
"""This many messages fit in a netlink socket's buffer."""
_NO_ROUTE = (errno.ENETUNREACH, errno.EHOSTUNREACH, errno.EINVAL, errno.EACCES)


def write_routes(network: NodeNetwork, next_hops: NextHops, specs: Mapping[int, NodeSpec]) -> None:
    messages = []
    for destination, via in next_hops.items():
        weights = {via: 1.0} if isinstance(via, int) else via or {}
        if len(weights) > 1:
            sysctls.hash_multipath_by_port(network.descriptor, network.spec.addresses)
        for version, address in specs[destination].addresses.items():
            hops = [
                (specs[neighbour].device_addresses[version], FIRST_DEVICE_INDEX + neighbour, weight)
                for neighbour, weight in weights.items()
            ]
            if hops:
                messages.append(iproute.replace_route(address, hops))
            else:
                with contextlib.suppress(ProcessLookupError):  # ESRCH says that it went with its device.
                    network.netlink.send(iproute.delete_route(address))
    for first in range(0, len(messages), _MESSAGES_A_SEND):
        network.netlink.send(*messages[first : first + _MESSAGES_A_SEND])


def read_next_hops(network: NodeNetwork, address: str, specs: Mapping[int, NodeSpec]) -> dict[int, float]:
    """Return the neighbours on the node's route to an address, each with its weight."""
    try:
        (reply,) = network.netlink.send(iproute.get_route(address))
    except OSError as error:
        if error.errno in _NO_ROUTE:
            return {}
        raise
    weights = {device - FIRST_DEVICE_INDEX: weight for device, weight in iproute.route_devices(reply).items()}
    # A user's route may lead to a device that is no link.
    return {neighbour: weight for neighbour, weight in weights.items() if neighbour in specs}
