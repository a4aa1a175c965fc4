"""Runs a user's own routing daemon. A class gives its files, its command and a hook for link changes."""

from collections import deque
from collections.abc import Mapping
from functools import partial
from ipaddress import IPv4Address, IPv6Address
from types import SimpleNamespace
from typing import Annotated, Any, ClassVar

import jinja2
from pydantic import BaseModel, Field, ValidationError

from spacenet.common.progress import Progress
from spacenet.emulation.addresses import multicast_mac
from spacenet.emulation.context import RunContext
from spacenet.emulation.dataplane.state import ControlTraffic, Phase
from spacenet.emulation.kernel.priority import thread_put_first
from spacenet.emulation.nodes.interface import Process
from spacenet.emulation.nodes.spec import Program
from spacenet.emulation.routing.link_feed import FOLDER, Entry, NoRouter
from spacenet.emulation.routing.router import forwarding_path
from spacenet.emulation.routing.supervisor import DaemonSupervisor
from spacenet.emulation.routing.waiter import Waiter
from spacenet.emulation.scheduler import NetworkState, path_links
from spacenet.errors import choices
from spacenet.planning.own_routing import RoutingCode, load_routing

_HOOK = "link_changed"
_DAEMON = "daemon"
"""The supervisor knows the user's daemon by this name, which is also that of its log."""
_TEMPLATES = jinja2.Environment(undefined=jinja2.StrictUndefined, keep_trailing_newline=True)


class DaemonSpec(BaseModel):
    """These are the attributes of a user's class. See docs/guides/own-routing.md."""

    command: str = Field(min_length=1)
    files: dict[Annotated[str, Field(pattern=r"^\w[\w.-]*$")], str] = {}
    ip_protocols: tuple[Annotated[int, Field(ge=2, le=255)], ...] = ()
    multicast_groups: tuple[IPv4Address | IPv6Address, ...] = ()
    lead_s: float = Field(default=4.0, gt=0, le=600)
    memory_mb: float = Field(default=5.0, ge=0)

    @classmethod
    def of(cls, code: RoutingCode) -> "DaemonSpec":
        """Read the attributes of a user's class, and refuse any that is invalid or looks misspelt."""
        known = [*cls.model_fields, _HOOK]
        for name in vars(code.target):
            if name not in known and (hint := choices(name, known, most=0)) and not name.startswith("_"):
                raise code.bad_answer("on loading", f"{name!r} is unknown. {hint} If not, call it _{name}.")
        try:
            return cls(
                **{
                    name: getattr(code.target, name)
                    for name in cls.model_fields
                    if hasattr(code.target, name)
                }
            )
        except ValidationError as error:
            first = error.errors()[0]
            raise code.bad_answer("on loading", f"`{first['loc'][0]}`: {first['msg']}.") from None


def daemon_router_class(code: RoutingCode) -> "type[OwnDaemonRouter]":
    """Return a class for this daemon, as the other layers ask a class what it needs before a run exists."""
    spec = DaemonSpec.of(code)
    groups = tuple(str(group) for group in spec.multicast_groups if group.version == 4)
    receivers = tuple(multicast_mac(str(group)).hex(":") for group in spec.multicast_groups)
    declared = {
        "title": f"your daemon, {code.function}",
        "protocol": code.function,
        "spec": spec,
        "control_traffic": ControlTraffic(spec.ip_protocols, groups, receivers),
        "lead_s": spec.lead_s,
    }
    # Without a hook, nothing keeps data off a spare link.
    return type(
        code.function,
        (OwnDaemonRouter,),
        declared | ({} if hasattr(code.target, _HOOK) else {"max_path_cost": 0}),
    )


class OwnDaemonRouter(NoRouter):
    """Runs the daemon on every node, and leaves the routes to it."""

    spec: ClassVar[DaemonSpec]
    runs_daemons = True
    threads_a_node = 1
    times_convergence = True
    patience_s = 60.0

    def __init__(self, context: RunContext) -> None:
        super().__init__(context)
        code = load_routing(context.world)
        assert code is not None
        self._code = code
        self._specs = context.selection.specs
        self._hook = getattr(code.call("on starting", code.target), _HOOK, None)
        self._supervisor = DaemonSupervisor(
            context, self._describe_failure, advice_on_clean_exit="Its command must stay in the foreground."
        )
        self._commands: dict[int, deque[str]] = {}
        """This holds each node's queue of commands from the hook. They run one at a time, in order."""
        self._running: dict[int, tuple[Process, float]] = {}
        """This holds the process and the start time of the command that each node is running."""

    @classmethod
    def memory_mb(cls, routers: int, destinations: int) -> float:
        return cls.spec.memory_mb

    def start(self, network: NetworkState, progress: Progress) -> None:
        clock = self.context.clock
        settings = self.context.world.scenario.emulation
        self.feed.announce_plan(self._specs)
        self.make_links(
            {link: state._replace(phase=Phase.DOWN) for link, state in network.links.items()}, progress
        )
        first_links = self.feed.update(network)
        for done, node in enumerate(self._specs, 1):
            self._start_daemon(node, first_links.get(node, []))
            progress("Starting daemons", done, len(self._specs))
        self._set_links("Bringing links up", network.links, progress)
        for done, (node, links) in enumerate(first_links.items()):
            progress("Starting hooks", done, len(first_links))
            self._queue_hook_commands({node: links})
        within_s = settings.converge_within_s or 60.0 + len(self._specs) / 2
        waiter = Waiter(clock, clock.monotonic_s() + within_s, self.check, progress)
        flows = [(path[0], path[-1]) for path in network.paths if path]
        # Many busy daemons would otherwise keep this thread from the CPU, and from heeding Ctrl-C.
        with thread_put_first():
            waiter.until_each("Running hooks", list(self._specs), lambda node: node not in self._commands)
            lost = waiter.until_each("Waiting for routes", flows, partial(self._delivers, network))
        if lost:
            source, destination = (self._specs[node].host_name for node in lost[0])
            raise self._supervisor.failure(
                lost[0][0],
                _DAEMON,
                f"found no way between {source} and {destination} within {within_s:g} s. If it is only slow, "
                "raise emulation.converge_within.",
            )

    def apply(self, network: NetworkState) -> None:
        self._queue_hook_commands(self.feed.update(network))

    def remove_node(self, node: int) -> None:
        self._supervisor.forget(node)
        self._commands.pop(node, None)
        if running := self._running.pop(node, None):
            running[0].close()

    def add_node(self, node: int) -> None:
        super().add_node(node)
        self._start_daemon(node, [])

    def has_converged(self, network: NetworkState) -> bool:
        """Return whether every flow has any path over links in use, since the daemon has its own costs."""
        return all(self._delivers(network, (path[0], path[-1])) for path in network.paths if path)

    def run_timers(self) -> bool:
        """Start each node's next command once the last has ended, and return whether any are left."""
        clock = self.context.clock
        limit_s = self.context.world.scenario.emulation.plugin_timeout_s
        for node, commands in list(self._commands.items()):
            if node in self._running:
                process, since_s = self._running[node]
                status = process.status()
                if status is None and clock.monotonic_s() < since_s + limit_s:
                    continue
                self._finish_command(node, commands.popleft(), status, limit_s)
            if commands:
                process = self.context.machine.node(node).spawn(Program(_in_shell(commands[0])))
                self._running[node] = (process, clock.monotonic_s())
            else:
                del self._commands[node]
        return bool(self._commands)

    def check(self) -> None:
        self._supervisor.check_alive()
        self.run_timers()

    def _start_daemon(self, node: int, links: list[Entry]) -> None:
        names = {"node": self.feed.node(node), "links": links}
        texts = {
            f"{FOLDER}/{name}": self._render(name, text, names) for name, text in self.spec.files.items()
        }
        self.context.machine.node(node).write_files(texts)
        argv = _in_shell(self._render("command", self.spec.command, names))
        self._supervisor.spawn(node, _DAEMON, Program(argv, log=f"{FOLDER}/{_DAEMON}.log"))

    def _render(self, name: str, template: str, names: Mapping[str, Any]) -> str:
        try:
            return _TEMPLATES.from_string(template).render(names)
        except Exception as error:  # A template can call anything.
            raise self._code.bad_answer("on starting", f"the template of {name} is wrong: {error}.") from None

    def _queue_hook_commands(self, changes: Mapping[int, list[Entry]]) -> None:
        for node, links in changes.items() if self._hook else ():
            for link in links:
                if node not in self.context.stopped_nodes and (command := self._ask_hook(node, link)):
                    self._commands.setdefault(node, deque()).append(command)
        self.run_timers()

    def _ask_hook(self, node: int, link: Entry) -> str | None:
        """Return the shell command, if any, that the user's hook gives for a change of a link."""
        assert self._hook is not None
        arguments = SimpleNamespace(**self.feed.node(node)), SimpleNamespace(**link)
        with self.ending_the_run():
            command = self._code.call(when := self._when(node), partial(self._hook, *arguments))
            if command is None or (isinstance(command, str) and "\0" not in command):
                return command
            problem = f"{_HOOK} returned {command!r:.60}. Return a shell command, or None."
            raise self._code.bad_answer(when, problem, self._hook)

    def _finish_command(self, node: int, command: str, status: int | None, limit_s: float) -> None:
        """Collect a command's output, and end the run if the command failed or is overdue."""
        process, _ = self._running.pop(node)
        output = (process.receive(0) or b"").decode(errors="replace").strip()
        process.close()
        if status != 0:
            self._supervisor.check_alive()
            ending = f"did not end within {limit_s:g} s" if status is None else f"exited with status {status}"
            problem = f"the command of {_HOOK} {ending}: {command}\n  {output[-500:]}".rstrip()
            with self.ending_the_run():
                raise self._code.bad_answer(self._when(node), problem, self._hook)

    def _when(self, node: int) -> str:
        return f"at {self.context.clock.now_s():.1f} s on {self._specs[node].host_name}"

    def _delivers(self, network: NetworkState, ends: tuple[int, int]) -> bool:
        """Return whether the forwarding tables join two nodes in both directions, over links in use."""
        paths = [forwarding_path(self.context.dataplane, *direction) for direction in (ends, ends[::-1])]
        return all(path and network.cost.keys() >= set(path_links(path)) for path in paths)

    def _describe_failure(self, node: int, _name: str, problem: str) -> str:
        return f"{self._code.bad_answer(self._when(node), f'the daemon {problem}')}\n"


def _in_shell(command: str) -> list[str]:
    return ["bash", "-c", f"cd {FOLDER}\n{command}"]
