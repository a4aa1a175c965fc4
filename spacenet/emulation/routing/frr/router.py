"""Holds what FRR's protocols share: zebra, the daemons' files and options, and their consoles."""

import abc
import functools
import os
import shutil
import subprocess
from collections.abc import Collection, Sequence
from typing import ClassVar

from spacenet.common.progress import Progress
from spacenet.emulation.context import RunContext
from spacenet.emulation.dataplane.state import Hop
from spacenet.emulation.nodes.spec import Program
from spacenet.emulation.routing.console import ConsoleReply, DaemonConsole
from spacenet.emulation.routing.daemons import RoutingDaemons
from spacenet.emulation.routing.frr.stale_interfaces import StaleInterfaces
from spacenet.emulation.routing.link_state import LinkStateRouter, render
from spacenet.emulation.scheduler import NetworkState
from spacenet.errors import HostError, install_hint, missing_program

_USER = "frr"
_PROGRAM_FOLDERS = ("/usr/lib/frr", "/usr/libexec/frr", "/usr/local/lib/frr", "/usr/local/sbin")
_ZEBRA_SOCKET = "/run/frr/zserv.api"

_MGMTD_MB = 5.5
"""The memory of mgmtd was measured with FRR 10.3."""

# In zebra this saves 0.4 MB a node. A protocol's daemon goes without, as much of its time is in malloc.
_THRIFTY_MALLOC = ":".join(
    f"glibc.malloc.{setting}"
    for setting in ("arena_max=1", "mmap_threshold=16384", "tcache_count=0", "mxfast=0", "top_pad=0")
)


def _find_daemon(name: str) -> str | None:
    return shutil.which(name, path=os.pathsep.join(_PROGRAM_FOLDERS))


def _base_daemons() -> tuple[str, ...]:
    """Return the daemons that every protocol needs. zebra 10.3 spins for ever unless mgmtd runs too."""
    return ("mgmtd", "zebra") if _find_daemon("mgmtd") else ("zebra",)


@functools.cache
def _zebra_ipv6_options() -> list[str]:
    """Return the option, if this zebra has it, that makes it replace an IPv6 route in one step.

    Without the option, zebra changes a route by deleting it first, and so loses packets.
    """
    usage = subprocess.run([str(_find_daemon("zebra")), "--help"], capture_output=True, text=True).stdout
    return [option for option in ["--v6-rr-semantics"] if option in usage]


def mgmtd_mb() -> float:
    """Return the memory of one mgmtd, or 0 if this version of FRR has none."""
    return _MGMTD_MB * ("mgmtd" in _base_daemons())


class Vty(DaemonConsole):
    """Talks as vtysh does. A command ends in a NUL, and its reply in three NULs and a status byte."""

    end_of_command = b"\0"

    def _greet(self) -> None:
        self.send(["enable"])

    def _first_reply(self, received: bytes) -> ConsoleReply | None:
        text, end, rest = received.partition(b"\0\0\0")
        return ConsoleReply(text, bool(rest[0]), rest[1:]) if end and rest else None


class FrrRouter(LinkStateRouter):
    """Runs a zebra and a protocol's daemons on every live node.

    A protocol's daemon has two templates: NAME to start with, and NAME-interface for a new link.
    """

    # The daemons see their usual paths. vtysh then works on a node with no options, AppArmor's profiles
    # allow them, and the host's own FRR is never touched.
    private_folders = dict.fromkeys(("/run/frr", "/etc/frr", "/var/log/frr", "/var/lib/frr"), _USER)
    runs_daemons = True
    threads_a_node = 6
    cost_commands: ClassVar[dict[str, str]]
    """This maps each of the protocol's daemons to its command for a cost. IPv4 needs the first daemon."""

    def __init__(self, context: RunContext, speakers: Sequence[str], lead_s: float) -> None:
        if missing := [name for name in speakers if not _find_daemon(name)]:
            raise HostError(missing_program(missing[0], "frr"))
        daemons = RoutingDaemons(
            context, speakers, lambda node, name: Vty(context.machine.node(node), f"/run/frr/{name}.vty")
        )
        super().__init__(context, daemons, lead_s)
        private_paths = context.machine.info().private_paths
        self._etc = private_paths["/etc/frr"]
        self._logs = private_paths["/var/log/frr"]
        self._stale_interfaces = StaleInterfaces(context, daemons, self._interface_deleted)

    @classmethod
    def host_lacks(cls) -> dict[str, str | None]:
        import grp
        import pwd

        names = ("zebra", next(iter(cls.cost_commands)))
        lacks = {name: None if _find_daemon(name) else missing_program(name, "frr") for name in names}
        try:
            is_member = grp.getgrnam("frrvty").gr_gid in os.getgrouplist(_USER, pwd.getpwnam(_USER).pw_gid)
        except KeyError:
            missing = f"FRR's user or its group frrvty is missing. {install_hint('frr')}"
            return {**lacks, "FRR's user": missing}
        outside = "FRR's user is not in the group frrvty. Add it: sudo usermod -a -G frrvty frr"
        return {**lacks, "FRR's user": None if is_member else outside}

    def remove_node(self, node: int) -> None:
        self._stale_interfaces.drop_node(node)
        super().remove_node(node)

    def check(self) -> None:
        super().check()
        self._stale_interfaces.delete_due()

    @abc.abstractmethod
    def _speaker_config(self, name: str, node: int) -> str:
        """Return the first configuration of the daemon `name` on a node."""

    def _interface_removed(self, hop: Hop) -> None:
        self._stale_interfaces.add(hop)

    def _interface_deleted(self, hop: Hop, name: str) -> None:
        """Let a subclass know that the daemon `name` no longer has any setting of a removed interface."""

    def _start_daemons(self, nodes: Sequence[int], progress: Progress) -> None:
        base = _base_daemons()
        speakers = self._daemons.speakers
        for done, node in enumerate(nodes, 1):
            texts = {name: self._speaker_config(name, node) for name in speakers}
            texts |= {"zebra": render("zebra", node=self._specs[node]), "mgmtd": "", "vtysh": ""}
            files = {f"{self._etc}/{name}.conf": text for name, text in texts.items()}
            self.context.machine.node(node).write_files(files)
            for name in base:
                self._spawn(node, name)
            progress("Starting zebra", done, len(nodes))
        self._daemons.wait_for_each(f"Starting {speakers[0]}", "zebra", nodes, self._start_speakers, progress)
        for name in speakers:
            self._daemons.reach(name, nodes, progress)
            for node in nodes:
                self._daemons.send(node, name, ["configure terminal"])

    def _configure(self, changed: Sequence[Hop], new: Collection[Hop], network: NetworkState) -> None:
        for hop in new:
            self._stale_interfaces.discard(hop)
        for node, peer in changed:
            interface = self._interfaces[node][peer]
            for name in self._daemons.speakers:
                commands = [f"interface {interface.device}", f"{self.cost_commands[name]} {interface.cost}"]
                commands.append("exit")
                if (node, peer) in new:
                    spec = self._specs[node]
                    commands = render(f"{name}-interface", node=spec, interface=interface).splitlines()
                self._daemons.send(node, name, commands)

    def _spawn(self, node: int, name: str) -> None:
        log, config = f"{self._logs}/{name}.log", f"{self._etc}/{name}.conf"
        argv = [
            str(_find_daemon(name)),
            *(() if name == "mgmtd" else ("--config_file", config, "--socket", _ZEBRA_SOCKET)),
            *("--pid_file", f"/run/frr/{name}.pid", "--vty_socket", "/run/frr"),
            # The output is the log already. FRR would open a file by name while it is still root.
            *("--log", "stdout", "--log-level", "informational"),
            # A daemon's memory otherwise grows with the limit on open files.
            *("--vty_port", "0", "--limit-fds", "128"),
        ]
        if name == "zebra" and 6 in self._specs[node].addresses:
            argv += _zebra_ipv6_options()
        environment = {"GLIBC_TUNABLES": _THRIFTY_MALLOC} if name == "zebra" else {}
        self._daemons.spawn(node, name, Program(argv, environment, log))

    def _start_speakers(self, node: int) -> bool:
        """Start a node's speakers if its zebra listens, and return whether it does.

        A daemon that finds no zebra is slow to try again.
        """
        if is_listening := self.context.machine.node(node).exists(_ZEBRA_SOCKET):
            for name in self._daemons.speakers:
                self._spawn(node, name)
        return is_listening
