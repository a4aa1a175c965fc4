"""Uses each kernel feature that links need once, in a namespace that is then thrown away.

Only using a feature makes the kernel load its module. A trial raises OSError if the feature is missing.
"""

import contextlib
import os
import socket
from collections.abc import Iterator

from spacenet.emulation.dataplane.medium import End
from spacenet.emulation.dataplane.netem import NetemShaper
from spacenet.emulation.dataplane.settings import LinkSettings
from spacenet.emulation.dataplane.tunnels import PORTS
from spacenet.emulation.kernel import iproute, namespaces, tc
from spacenet.emulation.kernel.netlink import Netlink
from spacenet.emulation.kernel.tap import open_tap


@contextlib.contextmanager
def _scratch_end() -> Iterator[End]:
    namespace = namespaces.new_network()
    try:
        with contextlib.closing(Netlink(namespace)) as netlink:
            yield End(0, namespace, netlink, 1001, "a")
    finally:
        os.close(namespace)


def htb() -> None:
    with _scratch_end() as end:
        end.netlink.send(*tc.add_htb(iproute.LOOPBACK, tc.protocol_matches([socket.IPPROTO_IGMP])))


def queue(kind: str) -> None:
    with _scratch_end() as end:
        end.netlink.send(tc.set_queue(iproute.LOOPBACK, tc.ROOT, tc.TOP, kind, 10))


def netem() -> None:
    with _scratch_end() as end, contextlib.closing(NetemShaper(LinkSettings())) as shaper:
        shaper.connect(end, end._replace(device=1002, name="b"))


def tap() -> None:
    with _scratch_end() as end, contextlib.ExitStack() as stack:
        open_tap(end.namespace, end.device, end.name, stack)


def vxlan() -> None:
    with _scratch_end() as end:
        end.netlink.send(
            iproute.add_vxlan(end.device, end.name, end.namespace, 1500, 1, "192.0.2.1", PORTS[0]),
            tc.add_ingress(end.device),
            tc.add_redirect(end.device, end.device),
        )
