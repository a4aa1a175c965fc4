"""A node that is a set of Linux namespaces on this machine."""

import contextlib
import errno
import os
import socket
import subprocess
import sys
import threading
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from importlib import import_module
from pathlib import Path
from typing import Any

from spacenet.emulation.kernel import iproute, namespaces, sysctls
from spacenet.emulation.nodes.files import DaemonLog, NodeFiles
from spacenet.emulation.nodes.interface import Node, Process, Stream
from spacenet.emulation.nodes.mininet_host import MininetHost
from spacenet.emulation.nodes.network import NodeNetwork
from spacenet.emulation.nodes.processes import LocalProcess, LocalStream
from spacenet.emulation.nodes.spec import NodeEntry, NodeSpec, Program

_SEND_TIMEOUT_S = 100.0


@dataclass
class NodeGroup:
    """Holds what the nodes of one machine share."""

    pid_namespace: namespaces.PidNamespace
    folder: Path
    """This folder holds the hosts file, and a folder for each node."""
    private_folders: Mapping[str, str]
    have_shells: bool
    """If this is true, each node keeps a Mininet shell, by which `ps` and `nsenter` can find it."""
    networks: dict[int, NodeNetwork] = field(default_factory=dict)
    """Every running node has its network here."""
    have_daemons: bool = False
    used_nodes: set[int] = field(default_factory=set)
    """Programs other than daemons have been started on these nodes."""


class NamespaceNode(Node):
    """A node that shares the host's programs, and has its own network, host name, /run and private folders.

    Until a program or a file needs more, it is only a network namespace, which is all that forwarding takes.
    """

    def __init__(self, spec: NodeSpec, group: NodeGroup) -> None:
        self.spec = spec
        self._group = group
        self._files = NodeFiles(group.folder / str(spec.index), group.private_folders)
        self._namespaces: namespaces.Namespaces | None = None
        self._mininet_host: MininetHost | None = None
        self.daemons: list[subprocess.Popen[Any]] = []
        self._logs: dict[str, DaemonLog] = {}
        self._unread_log_text: dict[str, str] = defaultdict(str)
        self._lock = threading.RLock()

    @property
    def is_running(self) -> bool:
        return self.spec.index in self._group.networks

    @property
    def network(self) -> NodeNetwork:
        if not self.is_running:
            raise OSError(errno.ESRCH, f"{self.spec.host_name} is not running")
        return self._group.networks[self.spec.index]

    def start(self, proc: Path = sysctls.PROC) -> None:
        """`proc` is where to write the sysctls. `sysctls.fresh_proc` says why that matters."""
        spec = self.spec
        descriptor = namespaces.new_network(
            lambda: sysctls.set_node_sysctls(proc, forwards=spec.forwards, has_ipv6=6 in spec.addresses)
        )
        self._group.networks[spec.index] = NodeNetwork(spec, descriptor)
        addresses = [iproute.add_address(iproute.LOOPBACK, address) for address in spec.addresses.values()]
        self.network.netlink.send(iproute.set_up(iproute.LOOPBACK), *addresses)
        if self._group.have_shells:
            self._mininet_host = MininetHost(spec.host_name, spec.address, self._start_child)
            self._mininet_host.open_shell()

    def stop(self) -> None:
        with self._lock:
            daemons, self.daemons = self.daemons, []
            if self._namespaces:
                self._group.pid_namespace.kill_processes_of(self._namespaces)
                for daemon in daemons:
                    daemon.wait()
                self._read_logs()
                self._logs = {}
                self._files.remove()
            self._group.used_nodes.discard(self.spec.index)
            self.release()

    def release(self) -> None:
        """Close what this process holds open of the node, whose processes must have ended.

        The files stay, so that the last of the logs can be read.
        """
        with self._lock:
            if self._mininet_host:
                self._mininet_host.release()
            if self.is_running:
                self._group.networks.pop(self.spec.index).close()
            if self._namespaces:
                os.close(self._namespaces.mnt)
                os.close(self._namespaces.uts)
            self._mininet_host = self._namespaces = None

    def spawn(self, program: Program) -> Process:
        argv = list(program.argv)
        if program.script:
            argv = [sys.executable, "-I", "-S", str(import_module(program.script).__file__), *argv]
        options: dict[str, Any] = {
            # With a group of its own, Ctrl-C reaches only the controller, which ends things in order.
            "process_group": 0,
            "env": {**os.environ, **program.environment},
            "stdin": subprocess.DEVNULL,
            "stdout": subprocess.PIPE,
            "stderr": subprocess.STDOUT,
        }
        connection = None
        with self._lock, contextlib.ExitStack() as childs_files:
            if program.log:
                self.write_files({program.log: ""})
                log = childs_files.enter_context(self._files.opened(program.log, os.O_WRONLY | os.O_APPEND))
                options |= {"cwd": "/", "stdout": log}
                self._logs[program.log] = DaemonLog(self._files, program.log)
            else:
                self._group.used_nodes.add(self.spec.index)
            if program.takes_input:
                connection, childs_end = socket.socketpair()
                options["stdin"] = options["stdout"] = childs_files.enter_context(childs_end)
            options["pass_fds"] = [
                childs_files.enter_context(self._group.networks[node].icmp_socket()).fileno()
                for node in program.icmp_sockets
            ]
            argv += map(str, options["pass_fds"])
            child = self._start_child(argv, has_own_var_tmp=bool(program.log), **options)
            if program.log:
                self.daemons.append(child)
                self._group.have_daemons = True
        return LocalProcess(child, connection)

    def connect(self, path: str) -> Stream:
        self._all_namespaces()
        with contextlib.ExitStack() as on_failure:
            connection = on_failure.enter_context(socket.socket(socket.AF_UNIX))
            connection.settimeout(_SEND_TIMEOUT_S)
            self._files.connect(connection, path)
            on_failure.pop_all()
        return LocalStream(connection)

    def write_files(self, texts: Mapping[str, str]) -> None:
        self._all_namespaces()
        for path, text in texts.items():
            self._files.write(path, text)

    def append(self, path: str, text: str) -> None:
        self._all_namespaces()
        with self._files.opened(path, os.O_WRONLY | os.O_APPEND | os.O_CREAT) as file:
            file.write(text.encode())

    def exists(self, path: str) -> bool:
        self._all_namespaces()
        return self._files.size_bytes(path) is not None

    def entry(self) -> NodeEntry:
        files = [namespaces.descriptor_file(descriptor) for descriptor in self._all_namespaces()]
        self._group.used_nodes.add(self.spec.index)
        return NodeEntry(self.spec.host_name, files, str(self._group.folder))

    def new_log_text(self) -> dict[str, str]:
        """Return what the daemons have logged since the last call, by the name of the log."""
        with self._lock:
            self._read_logs()
            texts = dict(self._unread_log_text)
            self._unread_log_text.clear()
        return texts

    def _read_logs(self) -> None:
        for log in self._logs.values():
            if text := log.new_text():
                self._unread_log_text[log.name] += text

    def _all_namespaces(self) -> namespaces.Namespaces:
        """Return the node's namespaces. The first call makes its folders, its mounts and its host name."""
        with self._lock:
            if self._namespaces is None:
                network = self.network.descriptor
                self._files.create()
                self._namespaces = self._group.pid_namespace.new_node(
                    network, self.spec.host_name, self._files.mount
                )
            return self._namespaces

    def _start_child(
        self, argv: Sequence[str], *, has_own_var_tmp: bool = False, **options: Any
    ) -> "subprocess.Popen[Any]":
        def start() -> "subprocess.Popen[Any]":
            if has_own_var_tmp:
                namespaces.unshare(namespaces.CLONE_NEWNS)
                namespaces.mount_new("tmpfs", "/var/tmp")
            return self._group.pid_namespace.adopt(subprocess.Popen(argv, **options))

        return self._all_namespaces().run(start)
