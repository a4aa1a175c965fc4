"""Creates TAP devices, whose frames a process reads and writes through a file descriptor."""

import contextlib
import fcntl
import os
import struct

from spacenet.emulation.kernel.namespaces import in_network

_TUNSETIFF, _TUNSETPERSIST, _TUNSETOFFLOAD, _TUNSETIFINDEX = 0x400454CA, 0x400454CB, 0x400454D0, 0x400454DA
_IFF_TAP, _IFF_NO_PI, _IFF_VNET_HDR = 0x2, 0x1000, 0x4000
_OFFLOAD_CHECKSUM, _OFFLOAD_TSO4, _OFFLOAD_TSO6, _OFFLOAD_TSO_ECN = 0x1, 0x2, 0x4, 0x8
_OFFLOAD_UDP = 0x20 | 0x40


def open_tap(network: int, index: int, name: str, stack: contextlib.ExitStack) -> int:
    """Create the TAP device of one end of a link, and return its file descriptor, which `stack` closes."""
    with in_network(network):
        device = os.open("/dev/net/tun", os.O_RDWR | os.O_NONBLOCK)
    stack.callback(os.close, device)
    fcntl.ioctl(device, _TUNSETIFINDEX, struct.pack("I", index))
    fcntl.ioctl(
        device, _TUNSETIFF, struct.pack("16sH22x", name.encode(), _IFF_TAP | _IFF_NO_PI | _IFF_VNET_HDR)
    )
    # TCP then crosses in frames of up to 64 kB, each of which costs the relay one read and one write.
    offloads = _OFFLOAD_CHECKSUM | _OFFLOAD_TSO4 | _OFFLOAD_TSO6 | _OFFLOAD_TSO_ECN
    try:
        fcntl.ioctl(device, _TUNSETOFFLOAD, offloads | _OFFLOAD_UDP)
    except OSError:  # Before Linux 6.2, the kernel splits UDP GSO packets before the relay reads them.
        fcntl.ioctl(device, _TUNSETOFFLOAD, offloads)
    # The device then goes with its namespace, thousands in one batch, not one by one as the relay exits.
    fcntl.ioctl(device, _TUNSETPERSIST, 1)
    return device
