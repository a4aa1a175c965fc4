"""The programs that run on this machine's nodes, their streams, and the daemons' logs."""

import contextlib
import os
import select
import socket
import subprocess
import sys
import threading
import time
from collections.abc import Sequence
from importlib import import_module
from itertools import count
from pathlib import Path
from typing import IO, Any

from spacenet.emulation.kernel import namespaces
from spacenet.emulation.nodes.hosts import NodeHost
from spacenet.emulation.nodes.spec import Priority, Program

_HIGH_NICENESS = -10
_SEND_TIMEOUT_S = 100.0
_SCRATCH_LOG_BYTES = 2**16
"""A log under /run takes memory, so it is emptied once this much of it has been handed on."""


class Processes:
    """The part of the `Machine` interface that concerns programs. Its methods are described there."""

    def __init__(self, hosts: dict[int, NodeHost], pid_namespace: namespaces.PidNamespace) -> None:
        self._hosts, self._pid_namespace = hosts, pid_namespace
        self._numbers = count(1)
        self._processes: dict[int, subprocess.Popen[Any]] = {}
        self._streams: dict[int, IO[bytes] | socket.socket] = {}
        self._log_offsets: dict[tuple[int, Path], int] = {}
        self._daemons: list[subprocess.Popen[Any]] = []
        self._daemon_cpu_s: dict[int, float] = {}
        """By process, so that one that has ended keeps its share."""
        self._log_lock = threading.Lock()
        self._used_nodes: set[int] = set()
        """Those on which anything but a daemon has been started."""

    def spawn(self, node: int, program: Program) -> int:
        host, number, argv = self._hosts[node], next(self._numbers), list(program.argv)
        if program.script:
            argv = [sys.executable, "-I", "-S", str(import_module(program.script).__file__), *argv]
        # In a group of its own, so that Ctrl-C reaches only the controller, which ends things in order.
        options: dict[str, Any] = {"process_group": 0, "env": {**os.environ, **program.environment}}
        options |= {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}

        def start() -> "subprocess.Popen[Any]":
            if program.log:
                namespaces.unshare(namespaces.CLONE_NEWNS)
                namespaces.mount_new("tmpfs", "/var/tmp")
            return self._pid_namespace.adopt(subprocess.Popen(argv, **options))

        with contextlib.ExitStack() as files:
            if program.log:
                log = host.write_file(program.log, "")
                options |= {"cwd": "/", "stdout": files.enter_context(log.open("ab"))}
                self._log_offsets[node, log] = 0
            else:
                self._used_nodes.add(node)
            if program.takes_input:
                self._streams[number], theirs = socket.socketpair()
                options["stdin"] = options["stdout"] = files.enter_context(theirs)
            sockets = [files.enter_context(self._icmp_socket(one)) for one in program.icmp_sockets]
            options["pass_fds"] = [one.fileno() for one in sockets]
            argv += map(str, options["pass_fds"])
            self._processes[number] = process = host.furnish().run(start)
        if program.log:
            self._daemons.append(process)
        if process.stdout:
            self._streams[number] = process.stdout
        return number

    def statuses(self, processes: Sequence[int]) -> list[int | None]:
        return [self._processes[process].poll() for process in processes]

    def wait(self, process: int, timeout_s: float | None = None) -> int | None:
        with contextlib.suppress(subprocess.TimeoutExpired):
            return self._processes[process].wait(timeout_s)
        return None

    def kill(self, process: int) -> None:
        self._processes[process].kill()

    def set_priority(self, process: int, priority: Priority) -> None:
        child = self._processes[process]
        policy = os.SCHED_IDLE if priority is Priority.IDLE else os.SCHED_OTHER
        if child.poll() is None:
            with contextlib.suppress(PermissionError):
                os.sched_setscheduler(child.pid, policy, os.sched_param(0))
                if priority is Priority.HIGH:
                    os.setpriority(os.PRIO_PGRP, child.pid, _HIGH_NICENESS)

    def connect(self, node: int, path: str) -> int:
        with contextlib.ExitStack() as on_failure:
            connection = on_failure.enter_context(socket.socket(socket.AF_UNIX))
            connection.settimeout(_SEND_TIMEOUT_S)
            connection.connect(str(self._hosts[node].local_path(path)))
            on_failure.pop_all()
        self._streams[number := next(self._numbers)] = connection
        return number

    def send(self, stream: int, data: bytes) -> None:
        connection = self._streams[stream]
        assert isinstance(connection, socket.socket)
        connection.sendall(data)

    def receive(self, stream: int, timeout_s: float | None = None) -> bytes | None:
        # poll, because select fails past descriptor 1,023.
        source, waiting = self._streams[stream], select.poll()
        waiting.register(source, select.POLLIN)
        is_ready = waiting.poll(None if timeout_s is None else 1000 * timeout_s)
        try:
            return os.read(source.fileno(), 65536) if is_ready else None
        except ConnectionResetError:  # The other end closed with input unread.
            return b""

    def disconnect(self, stream: int) -> None:
        self._streams.pop(stream).close()

    def new_log_text(self) -> dict[tuple[int, str], str]:
        with self._log_lock:
            texts = {(node, log.name): self._new_text(node, log) for node, log in list(self._log_offsets)}
        return {key: text for key, text in texts.items() if text}

    def _daemons_usage(self) -> tuple[float, float]:
        """CPU time in seconds and memory in MB, with those of any children that they have now."""
        pending, memory_kb = [one.pid for one in self._daemons if one.returncode is None], 0
        while pending:
            pid = pending.pop()
            with contextlib.suppress(OSError, IndexError):  # It has just ended.
                # What clock_getcpuclockid gives. /proc counts in ticks, of which a daemon may use few.
                self._daemon_cpu_s[pid] = time.clock_gettime(~pid << 3 | 2)
                memory_kb += int(
                    Path(f"/proc/{pid}/smaps_rollup").read_bytes().split(b"\nPss:")[1].split()[0]
                )
                pending += map(int, Path(f"/proc/{pid}/task/{pid}/children").read_bytes().split())
        return sum(self._daemon_cpu_s.values()), memory_kb * 1024 / 1e6

    def _icmp_socket(self, node: int) -> socket.socket:
        with namespaces.in_network(self._hosts[node].network.descriptor):
            if ":" in self._hosts[node].spec.address:
                return socket.socket(socket.AF_INET6, socket.SOCK_RAW, socket.IPPROTO_ICMPV6)
            return socket.socket(socket.AF_INET, socket.SOCK_RAW, socket.IPPROTO_ICMP)

    def _new_text(self, node: int, log: Path) -> str:
        offset = self._log_offsets[node, log]
        # A user on the node may have removed or emptied the file.
        with contextlib.suppress(FileNotFoundError):
            if (size := log.stat().st_size) != offset:
                with log.open("r+b") as file:
                    file.seek(offset if offset < size else 0)
                    data = file.read()
                    is_full = file.tell() > _SCRATCH_LOG_BYTES
                    self._log_offsets[node, log] = file.truncate(0) if is_full else file.tell()
                return data.decode(errors="replace")
        return ""
