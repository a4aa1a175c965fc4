"""Carries links to the nodes of other machines, over VXLAN.

One machine shapes both directions, between its own node and a stub that stands for the far one. The other
machine has a bare veth to a stub. Each stub is spliced to a VXLAN device in a namespace of their own, so that
the host gains no device, and its part is only the UDP socket.

A frame that crosses a splice has left its route behind. VXLAN therefore cannot lower the MTU that the node
sees, and what is too large for the underlay goes in fragments.
"""

import contextlib
import errno
import os
import select
import socket
import statistics
import time
from collections.abc import Mapping
from itertools import count
from typing import NamedTuple

from spacenet.emulation.call_marks import Proxied, concurrent, unawaited
from spacenet.emulation.dataplane.medium import End, Medium, Shaper
from spacenet.emulation.dataplane.state import Direction, Link, Phase
from spacenet.emulation.kernel import iproute, namespaces, tc
from spacenet.emulation.kernel.netlink import Message, Netlink
from spacenet.emulation.kernel.sysctls import silence_ipv6

PORTS = range(14789, 14853)
"""A worker takes the first of these UDP ports that is free. The host may itself use VXLAN's usual ports."""
MOST_VNI = 2**24 - 1

# This is above any device index in a node, and below netem's, as a veth's ends must differ in their indices.
_FIRST_INDEX = 2**23
_STUB_QUEUE_FRAMES = 4096
_STUB_MAC = b"\x02\xff" + bytes(4)
_EXPERIMENTAL_ETHERNET_TYPE = 0x88B5
_ECHOES = 41
_ECHO_EVERY_S = 0.003
_ECHO_WITHIN_S = 1.0
_ECHO_ATTEMPTS = 3


class Tunnel(NamedTuple):
    """This says where the frames of a link go on another machine."""

    vni: int
    address: str
    port: int
    delay_us: int = 0
    """This is the one-way delay of the underlay, the real network between the two machines."""
    is_shaped_here: bool = False


class Tunnels(Proxied):
    """Holds this worker's ends of the tunnels."""

    def __init__(self, address: str, mtu: int) -> None:
        self._address = address
        self._mtu = mtu
        self.by_link: dict[Link, Tunnel] = {}
        self._indices = count(_FIRST_INDEX)
        with contextlib.ExitStack() as stack:
            stack.callback(os.close, host := namespaces.open_namespace("thread-self", "net"))
            self._namespace = namespaces.new_network(silence_ipv6)
            stack.callback(os.close, self._namespace)
            self._underlay, self.netlink = (
                stack.enter_context(contextlib.closing(Netlink(namespace)))
                for namespace in (host, self._namespace)
            )
            self.port = self._claim_port()
            self._stack = stack.pop_all()

    @unawaited
    def add(self, tunnels: Mapping[Link, Tunnel]) -> None:
        """Note the tunnel that `connect` is to open for each of these links."""
        self.by_link |= tunnels

    @unawaited
    def forget(self, link: Link) -> None:
        """Drop the note of a link's tunnel. A tunnel that is open stays so until its medium is removed."""
        del self.by_link[link]

    def connect(self, link: Link, end: End, shaper: Shaper) -> Medium:
        """Make this machine's part of a link, whose end on this machine is `end`."""
        tunnel = self.by_link[link]
        index = next(self._indices)
        stub = End(sum(link) - end.node, self._namespace, self.netlink, index, f"s{index}")
        shaped = None
        if tunnel.is_shaped_here:
            shaped = shaper.connect(*sorted((end, stub), key=lambda side: side.node))
        else:
            self.netlink.send(
                iproute.add_veth(index, stub.name, end.device, end.name, end.namespace, self._mtu)
            )
        vxlan = self._open(tunnel)
        self.netlink.send(
            iproute.configure(index, _STUB_MAC, self._mtu, _STUB_QUEUE_FRAMES),
            *_splice(index, vxlan),
            *_splice(vxlan, index),
            iproute.set_up(index, shaped is not None),
        )
        return _TunnelMedium(stub, vxlan, shaped, tunnel.delay_us)

    def reflect(self, tunnel: Tunnel) -> None:
        """Send back every frame that comes through a tunnel, for the other machine's `round_trip_s`."""
        vxlan = self._open(tunnel)
        self.netlink.send(*_splice(vxlan, vxlan))

    @concurrent
    def round_trip_s(self, tunnel: Tunnel) -> float | None:
        """Return the median RTT of small frames, or None unless a full-size frame comes back too."""
        name = f"v{self._open(tunnel)}"
        with (
            namespaces.in_network(self._namespace),
            socket.socket(socket.AF_PACKET, socket.SOCK_RAW) as probe,
        ):
            probe.bind((name, _EXPERIMENTAL_ETHERNET_TYPE))
            if not any(_echo_s(probe, self._mtu) for _ in range(_ECHO_ATTEMPTS)):
                return None
            times_s = list(filter(None, (_echo_s(probe, 64) for _ in range(_ECHOES))))
        return statistics.median(times_s) if times_s else None

    def close(self) -> None:
        self._stack.close()

    def _claim_port(self) -> int:
        """Claim a free UDP port with a VXLAN device that carries nothing, and return the port.

        Every worker uses the same VNI for this, and the kernel allows one device of a VNI for each port.
        """
        for port in PORTS:
            try:
                self.netlink.send(iproute.set_up(self._add_vxlan(MOST_VNI, port)))
                return port
            except OSError as error:
                if error.errno not in (errno.EEXIST, errno.EADDRINUSE):
                    raise
        raise OSError(errno.EADDRINUSE, f"UDP ports {PORTS[0]} to {PORTS[-1]} are all in use")

    def _open(self, tunnel: Tunnel) -> int:
        index = self._add_vxlan(tunnel.vni, self.port)
        self.netlink.send(iproute.set_vxlan_peer(index, tunnel.address, tunnel.port), iproute.set_up(index))
        return index

    def _add_vxlan(self, vni: int, port: int) -> int:
        """Add a VXLAN device and return its index. The host's namespace is asked, so the socket is there."""
        index = next(self._indices)
        self._underlay.send(
            iproute.add_vxlan(index, f"v{index}", self._namespace, self._mtu, vni, self._address, port)
        )
        return index


class _TunnelMedium:
    """Holds one machine's part of a link: a stub, a VXLAN device, and the shaper's medium if it is here."""

    def __init__(self, stub: End, vxlan: int, shaped: Medium | None, underlay_us: int) -> None:
        self._stub = stub
        self._vxlan = vxlan
        self._shaped = shaped
        self._underlay_us = underlay_us

    def shape(self, sender: int, phase: Phase, direction: Direction, is_limited: bool) -> None:
        if self._shaped:
            # The underlay supplies part of the link's delay.
            remainder = direction._replace(delay_us=max(0, direction.delay_us - self._underlay_us))
            self._shaped.shape(sender, phase, remainder, is_limited)

    def set_delays(self, out_us: int, back_us: int) -> bool:
        return False

    def set_carrier(self, on: bool) -> None:
        if self._shaped:
            self._shaped.set_carrier(on)
        else:
            self._stub.netlink.send(iproute.set_up(self._stub.device, on))

    def remove(self) -> None:
        with contextlib.closing(Netlink(self._stub.namespace)) as netlink:
            netlink.send(iproute.delete_device(self._vxlan))
            if self._shaped:
                self._shaped.remove()
            else:
                netlink.send(iproute.delete_device(self._stub.device))


def _splice(source: int, target: int) -> list[Message]:
    """Return the messages that send all that arrives at one device out of another."""
    return [tc.add_ingress(source), tc.add_redirect(source, target)]


def _echo_s(probe: socket.socket, size: int) -> float | None:
    """Send one frame, and return its round-trip time, or None if it does not come back."""
    # The echoes are spaced, so that the cores are as idle as they are when a probe of the run comes.
    time.sleep(_ECHO_EVERY_S)
    frame = 2 * _STUB_MAC + _EXPERIMENTAL_ETHERNET_TYPE.to_bytes(2) + os.urandom(size)
    waiting = select.poll()
    waiting.register(probe, select.POLLIN)
    began_s = time.monotonic()
    probe.send(frame)
    while waiting.poll(1000 * _ECHO_WITHIN_S):
        if probe.recv(len(frame)) == frame:
            return time.monotonic() - began_s
    return None
