"""The part of a node that the data plane works on."""

import os
import socket

from spacenet.emulation.kernel.namespaces import in_network
from spacenet.emulation.kernel.netlink import Netlink
from spacenet.emulation.nodes.spec import NodeSpec


class NodeNetwork:
    """Holds a node's network namespace open, with a netlink socket in it."""

    def __init__(self, spec: NodeSpec, descriptor: int) -> None:
        self.spec = spec
        self.descriptor = descriptor
        self.netlink = Netlink(descriptor)

    def icmp_socket(self) -> socket.socket:
        """Return a raw socket for the IP version that measurements use."""
        with in_network(self.descriptor):
            if ":" in self.spec.address:
                return socket.socket(socket.AF_INET6, socket.SOCK_RAW, socket.IPPROTO_ICMPV6)
            return socket.socket(socket.AF_INET, socket.SOCK_RAW, socket.IPPROTO_ICMP)

    def close(self) -> None:
        self.netlink.close()
        os.close(self.descriptor)
