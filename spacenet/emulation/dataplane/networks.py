"""The network namespaces that a worker makes links in: its own nodes', and those of other workers' nodes."""

import os
import time
from collections import Counter
from collections.abc import Mapping

from spacenet.emulation.kernel.netlink import Netlink
from spacenet.emulation.nodes.spec import NodeSpec

_KEPT_S = 10.0
"""After its last link has gone, so that nothing that was put off can still use its descriptors."""


class NodeNetwork:
    """A node's network namespace, and a netlink socket in it."""

    def __init__(self, spec: NodeSpec, descriptor: int) -> None:
        self.spec, self.descriptor = spec, descriptor
        self.netlink = Netlink(descriptor)

    def close(self) -> None:
        self.netlink.close()
        os.close(self.descriptor)


class Networks:
    """By node. Another worker's is open only while it has links of ours, for the limit on open files."""

    def __init__(self, specs: Mapping[int, NodeSpec]) -> None:
        self.specs = specs
        self.open: dict[int, NodeNetwork] = {}
        self._files: dict[int, str] = {}
        self._links = Counter[int]()
        self._unused_s: dict[int, float] = {}

    def learn(self, files: Mapping[int, str]) -> None:
        """The namespaces of the nodes that other workers have on this kernel."""
        self._files |= files

    def acquire(self, node: int) -> NodeNetwork | None:
        """For one more link. None for a node on another machine."""
        if node in self._files:
            if node not in self.open:
                self.open[node] = NodeNetwork(self.specs[node], os.open(self._files[node], os.O_RDONLY))
            self._links[node] += 1
            self._unused_s.pop(node, None)
        return self.open.get(node)

    def release(self, node: int) -> None:
        if node in self._files:
            self._links[node] -= 1
            if not self._links[node]:
                self._unused_s[node] = time.monotonic()

    def close_unused(self) -> None:
        for node in [
            node for node, since_s in self._unused_s.items() if since_s < time.monotonic() - _KEPT_S
        ]:
            del self._unused_s[node]
            self.open.pop(node).close()

    def close(self) -> None:
        for node in self._files.keys() & self.open.keys():
            self.open.pop(node).close()
