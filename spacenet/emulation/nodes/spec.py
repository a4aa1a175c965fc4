"""Plain data that describes a node and the programs that run on it."""

import enum
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from ipaddress import IPv4Address, IPv6Address, ip_address
from typing import NamedTuple


@dataclass(frozen=True)
class NodeSpec:
    """Holds a node's names and addresses, which never change during a run."""

    index: int
    host_name: str
    aliases: tuple[str, ...]
    address: str
    """Measurements use this address."""
    device_name: str
    """Each neighbour gives this name to its device that leads to the node."""
    forwards: bool
    second_address: str | None = None
    """Under dual stack, this is the IPv6 address."""

    @cached_property
    def addresses(self) -> dict[int, str]:
        """Return the node's addresses by IP version."""
        return {ip_address(text).version: text for text in (self.address, self.second_address) if text}

    @cached_property
    def router_id(self) -> str:
        """Return the last 32 bits of the address, written as IPv4. They are the same in both versions."""
        return str(IPv4Address(ip_address(self.address).packed[-4:]))

    @cached_property
    def device_addresses(self) -> dict[int, str]:
        """Return, by IP version, the address that every device has and that neighbours route through."""
        link_local = str(IPv6Address(f"fe80::{self.router_id}"))
        return {version: link_local if version == 6 else text for version, text in self.addresses.items()}


@dataclass(frozen=True)
class Program:
    """Describes a program to start on a node."""

    argv: Sequence[str]
    environment: Mapping[str, str] = field(default_factory=dict)
    """These variables are added to the machine's own."""
    log: str | None = None
    """A program with a log is a daemon: it writes to this file, runs in /, and has its own /var/tmp."""
    takes_input: bool = False
    """If this is true, what is sent to the process reaches its standard input."""
    icmp_sockets: Sequence[int] = ()
    """The program is given a raw ICMP socket in each of these nodes. The descriptors follow its arguments.

    The nodes must be in the same worker as the node that the program runs on.
    """
    script: str | None = None
    """This names a module of ours that needs only the standard library. The machine's Python runs it."""


class Priority(enum.Enum):
    IDLE = "runs only when nothing else wants to"
    NORMAL = "as any program"
    HIGH = "ahead of most programs, where the machine allows it"


class NodeEntry(NamedTuple):
    """Tells root, on the controller's machine, how to start a child of its own inside a node."""

    host_name: str
    namespace_files: Sequence[str] = ()
    """These name the network, mount, UTS and PID namespaces. A node on another machine has none."""
    folder: str = ""
    """This folder holds the run's hosts file."""
    gateway: Sequence[str] = ()
    """For a node on another machine, this command runs its further arguments there."""
