"""Runs Mininet's own prompt over a network that keeps moving."""

import contextlib
import logging
import shlex
import signal
import string
import subprocess
import sys
import termios
import threading
from collections.abc import Callable, Iterator
from typing import Any

from spacenet.api import Network
from spacenet.cli.status_text import print_status
from spacenet.cli.terminal import print_table
from spacenet.emulation.nodes.mininet_host import CLI, HarmlessMininet, MininetHost, lg
from spacenet.emulation.nodes.spec import NodeSpec
from spacenet.errors import SpaceNetError


class _RunEnded(BaseException):
    """Raised in the prompt's thread, wherever it is waiting."""


class _PromptHost(MininetHost):
    """Stands for a node at the prompt. It opens a shell there when the first command comes."""

    def __init__(self, network: Network, spec: NodeSpec) -> None:
        super().__init__(spec.host_name, spec.address, self._start)
        self._control = network._control

    def _start(self, argv: list[str], **options: Any) -> "subprocess.Popen[Any]":
        entry = self._control.entry(self.name)
        if entry.gateway and argv[:2] == ["mnexec", "-d"]:
            # The other machine gives it a session and a terminal. It is the stand-in that must leave ours.
            argv, options = argv[2:], {**options, "start_new_session": True}
        return self._control.programs.start(entry, argv, **options)

    def popen(self, *args: Any, **kwargs: Any) -> Any:
        """Start a program without mnexec. Mininet would use it to enter the node, as `_start` already has."""
        return super().popen(*args, **{"mncmd": [], **kwargs})


class _Prompt(CLI):  # type: ignore[misc]
    """Extends Mininet's prompt with commands for the status and for faults."""

    identchars = string.ascii_letters + string.digits + "_-"
    readlineInited = True  # Mininet would keep a history file in root's home.

    def __init__(self, network: Network, hosts: dict[int, _PromptHost]) -> None:
        self._network = network
        self._hosts = hosts
        mininet = HarmlessMininet(controller=None, build=False)
        mininet.hosts = list(hosts.values())
        mininet.nameToNode = {host.name: host for host in mininet.hosts}
        super().__init__(mininet, stdin=sys.stdin)

    def onecmd(self, line: str) -> Any:
        try:
            return super().onecmd(line)
        except (SpaceNetError, ValueError) as error:
            print(f"error: {error}", file=sys.stderr)
            return None

    def default(self, line: str) -> None:
        """Run a command on a node, which may be given by its catalogue number or name as well as its host."""
        first, _, rest = line.strip().partition(" ")
        host = self._hosts[self._network._control.node(first)]
        if not rest.strip():
            raise ValueError(f"Give {first} a command to run, such as: {first} ip route")
        if host.shell and host.shell.poll() is not None:
            raise ValueError(f"The shell of {first} has exited. Use `sudo spacenet shell {first}` instead.")
        # Names need no replacing by addresses: every node resolves them.
        host.sendCmd(rest)
        self.waitForNode(host)

    def waitForNode(self, node: Any) -> None:
        if self.isatty():
            super().waitForNode(node)
        # From a pipe, the next line is the next command, not input for this one.
        while node.waiting:
            print(node.monitor().replace("\r", ""), end="", flush=True)

    def do_status(self, _: str) -> None:
        """Show the time, each flow's path, and the routers' neighbours along it."""
        print_status(self._network._control.status(everywhere=False))

    def do_fail(self, line: str) -> None:
        """Fail a node or a link. Usage: fail NODE | fail A:B [--silent]"""
        words = shlex.split(line)
        self._network.fail(" ".join(word for word in words if word != "--silent"), silent="--silent" in words)

    def do_restore(self, line: str) -> None:
        """End a fault. Usage: restore NODE | restore A:B"""
        self._network.restore(" ".join(shlex.split(line)))

    def do_link(self, line: str) -> None:
        """Fail or restore a link. Usage: link A B down|up"""
        *ends, state = shlex.split(line) or [""]
        if len(ends) != 2 or state not in ("up", "down"):
            raise ValueError("Write: link A B down, or link A B up")
        (self._network.restore if state == "up" else self._network.fail)(":".join(ends))

    def do_links(self, _: str) -> None:
        """List the links as they are now."""
        rows = [
            [*names, f"{delay_ms:.3f}", f"{mbps:g}"]
            for *names, delay_ms, mbps in self._network._control.links()
        ]
        print_table(["from", "to", "state", "delay ms", "Mbit/s"], rows, text_columns=3)

    do_net = do_links


def run_prompt(network: Network) -> None:
    """Take commands until the user leaves or the run ends."""
    hosts = {node: _PromptHost(network, spec) for node, spec in network._control.specs.items()}
    print(f"\nThe constellation is moving. Try `{hosts[max(hosts)]} ip route`, `status`, `nodes` or `help`.")
    lg.setLogLevel("output")
    for handler in lg.handlers:
        if isinstance(handler, logging.StreamHandler):
            handler.setStream(sys.stdout)
    try:
        # Ctrl-C then interrupts the node's command, as Mininet's users expect, not the run.
        with (
            _terminal_restored(),
            _handling(signal.SIGINT, signal.default_int_handler),
            _until_it_ends(network),
        ):
            _Prompt(network, hosts)
    except _RunEnded:
        reached_end = network.time_s >= network.summary["duration_s"]
        print(
            f"\n*** {'The plan has ended' if reached_end else 'The run has stopped'}, so the prompt closes."
        )


@contextlib.contextmanager
def _until_it_ends(network: Network) -> Iterator[None]:
    """Raise _RunEnded in this thread if the run ends during the block."""
    prompt_thread = threading.get_ident()
    left = threading.Event()
    lock = threading.Lock()

    def end(*_: object) -> None:
        if not left.is_set():
            raise _RunEnded

    def watch() -> None:
        network.wait()
        with lock:
            if not left.is_set():
                signal.pthread_kill(prompt_thread, signal.SIGUSR1)

    with _handling(signal.SIGUSR1, end):
        threading.Thread(target=watch, daemon=True).start()
        try:
            yield
        finally:
            with lock:
                left.set()


@contextlib.contextmanager
def _handling(number: int, handler: Callable[..., Any]) -> Iterator[None]:
    before = signal.signal(number, handler)
    try:
        yield
    finally:
        signal.signal(number, before)


@contextlib.contextmanager
def _terminal_restored() -> Iterator[None]:
    settings = termios.tcgetattr(sys.stdin) if sys.stdin.isatty() else None
    try:
        yield
    finally:
        if settings:
            termios.tcsetattr(sys.stdin, termios.TCSADRAIN, settings)
