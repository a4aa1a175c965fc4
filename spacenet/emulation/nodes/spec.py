"""Plain data that describes a node and the programs that run on it."""

import enum
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from ipaddress import IPv4Address, IPv6Address, ip_address
from typing import NamedTuple


@dataclass(frozen=True)
class NodeSpec:
    """A node's names and address, which never change during a run."""

    index: int
    host_name: str
    aliases: tuple[str, ...]
    address: str
    """The one that measurements use."""
    device_name: str
    """What its neighbours call the device that leads to it."""
    forwards: bool
    second_address: str | None = None
    """Under dual stack, that of IPv6."""

    @cached_property
    def addresses(self) -> dict[int, str]:
        """By the version of IP."""
        return {ip_address(one).version: one for one in (self.address, self.second_address) if one}

    @cached_property
    def router_id(self) -> str:
        """Its IPv4 address, whether or not it has that: the last 32 bits of either."""
        return str(IPv4Address(ip_address(self.address).packed[-4:]))

    @cached_property
    def device_addresses(self) -> dict[int, str]:
        """What each of its devices carries, and its neighbours route through, by the version of IP."""
        link_local = str(IPv6Address(f"fe80::{self.router_id}"))
        return {version: link_local if version == 6 else one for version, one in self.addresses.items()}


@dataclass(frozen=True)
class Program:
    """A program to start on a node."""

    argv: Sequence[str]
    environment: Mapping[str, str] = field(default_factory=dict)
    """Added to the machine's own."""
    log: str | None = None
    """For a daemon: the file that takes its output. It then runs in /, with a /var/tmp of its own."""
    takes_input: bool = False
    """Whether what is sent to its stream reaches its standard input."""
    icmp_sockets: Sequence[int] = ()
    """Nodes in each of which it is given a raw ICMP socket. Their descriptors follow its arguments.

    They must have the same worker as the node that it runs on.
    """
    script: str | None = None
    """A module of ours that needs only the standard library. The machine's own Python runs it."""


class Priority(enum.Enum):
    """A process's claim on the CPU."""

    IDLE = "runs only when nothing else wants to"
    NORMAL = "as any program"
    HIGH = "ahead of most programs, where the machine allows it"


class NodeEntry(NamedTuple):
    """How root, on the controller's machine, starts a program of its own inside a node."""

    host_name: str
    namespace_files: Sequence[str] = ()
    """Empty if the node is on another machine."""
    folder: str = ""
    """Where the hosts file is."""
    gateway: Sequence[str] = ()
    """For a node on another machine: a command that runs its further arguments there."""
