"""The network namespaces that a worker makes links in: those of its own nodes, and of other workers'."""

import os
import time
from collections import Counter
from collections.abc import Mapping

from spacenet.emulation.nodes.network import NodeNetwork
from spacenet.emulation.nodes.spec import NodeSpec

_KEPT_S = 10.0
"""A namespace stays open this long after its last link, so that work that was put off can still use it."""


class Networks:
    """Holds the namespaces by node.

    To stay within the limit on open files, that of another worker's node is open only while this worker has
    a link to it.
    """

    def __init__(self, specs: Mapping[int, NodeSpec]) -> None:
        self.specs = specs
        self.open: dict[int, NodeNetwork] = {}
        self._foreign_files: dict[int, str] = {}
        self._link_counts = Counter[int]()
        self._unused_since_s: dict[int, float] = {}

    def learn(self, files: Mapping[int, str]) -> None:
        """Note the namespace files of nodes that other workers have started on this kernel."""
        self._foreign_files |= files

    def forget(self, node: int) -> None:
        """Let go of a node that has no links and is about to stop."""
        network = self.open.pop(node, None)
        self._unused_since_s.pop(node, None)
        if self._foreign_files.pop(node, None) and network:
            network.close()

    def acquire(self, node: int) -> NodeNetwork | None:
        """Return the node's network for one more link, or None if the node is not on this machine."""
        if node in self._foreign_files:
            if node not in self.open:
                descriptor = os.open(self._foreign_files[node], os.O_RDONLY)
                self.open[node] = NodeNetwork(self.specs[node], descriptor)
            self._link_counts[node] += 1
            self._unused_since_s.pop(node, None)
        return self.open.get(node)

    def release(self, node: int) -> None:
        """Note that one of the node's links has gone."""
        if node in self._foreign_files:
            self._link_counts[node] -= 1
            if not self._link_counts[node]:
                self._unused_since_s[node] = time.monotonic()

    def close_unused(self) -> None:
        expired_s = time.monotonic() - _KEPT_S
        for node in [node for node, since_s in self._unused_since_s.items() if since_s < expired_s]:
            del self._unused_since_s[node]
            self.open.pop(node).close()

    def close(self) -> None:
        """Close the namespaces of other workers' nodes. This worker's nodes close their own."""
        for node in self._foreign_files.keys() & self.open.keys():
            self.open.pop(node).close()
