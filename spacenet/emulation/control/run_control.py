"""What a user can do to a network while it moves: look at it, work on its nodes, and break it."""

import math
import threading
from collections.abc import Collection
from dataclasses import replace
from typing import Any

from spacenet.emulation.context import RunContext
from spacenet.emulation.controller import Controller
from spacenet.emulation.measure.measurements import Measurements
from spacenet.emulation.nodes.spec import NodeEntry
from spacenet.emulation.nodes.user_programs import UserPrograms
from spacenet.emulation.routing.router import forwarding_path
from spacenet.emulation.scheduler import Path
from spacenet.errors import InputError, RunError, error_text
from spacenet.planning.conditions import Fault
from spacenet.planning.nodes import Target
from spacenet.planning.outcome import can_be_linked
from spacenet.planning.routes import STATUSES


class RunControl:
    """Carries out the requests of the Python interface, the prompt and the control socket."""

    def __init__(self, context: RunContext, controller: Controller, measurements: Measurements) -> None:
        self._context = context
        self._controller = controller
        self._measurements = measurements
        self._nodes = context.world.nodes
        self.specs = context.selection.specs
        self.programs = UserPrograms()
        self._faults_of_stopped: dict[int, Fault] = {}
        """A stopped node counts as failed, so that the routes, the prediction and the events all follow."""
        self._changing = threading.Lock()
        """Requests that change the network take turns, and the end of the run waits for the one under way."""

    def close(self) -> None:
        """Wait for any change that is under way, and end the user's programs. The clock must have halted."""
        with self._changing:
            self.programs.close()

    def entry(self, node: str) -> NodeEntry:
        return self._context.machine.entry(self.node(node))

    def node(self, name: str) -> int:
        """Return the index of the running node that has this name or catalogue number."""
        return self._live(self._nodes.find(name))

    def fail(self, target: str, for_s: float | None = None, silent: bool = False) -> dict[str, Any]:
        def add(faults: tuple[Fault, ...], now_s: float) -> tuple[Fault, ...]:
            if failing in self._controller.network.failed:
                raise InputError(f"{target} has failed already. Restore it first.")
            return (*faults, Fault(failing, now_s, now_s + (for_s or math.inf), silent))

        with self._changing:
            failing = self._target(target)
            if for_s is not None and not for_s > 0:
                raise InputError("A fault must last longer than no time at all.")
            return {"target": self._nodes.label(failing), "time_s": self._controller.change_faults(add)}

    def restore(self, target: str) -> dict[str, Any]:
        def end(faults: tuple[Fault, ...], now_s: float) -> tuple[Fault, ...]:
            failed = self._controller.network.failed
            if restored not in failed:
                listed = ", ".join(sorted(map(self._nodes.label, failed))) or "nothing"
                raise InputError(f"{target} has not failed. Failed now: {listed}.")
            in_force = [fault for fault in faults if fault.start_s < now_s < fault.end_s]
            return _ended(faults, [fault for fault in in_force if fault.target == restored], now_s)

        with self._changing:
            restored = self._target(target)
            return {"target": self._nodes.label(restored), "time_s": self._controller.change_faults(end)}

    def stop_node(self, name: str) -> None:
        """Stop a satellite: its links and its programs end, and its namespaces and files are removed."""
        with self._changing:
            node = self.node(name)
            if self._nodes.is_station(node):
                raise InputError(f"{name} is a station, where the measurements run. Fail it instead.")

            def add(faults: tuple[Fault, ...], now_s: float) -> tuple[Fault, ...]:
                self._faults_of_stopped[node] = Fault((node,), now_s, math.inf, False)
                return (*faults, self._faults_of_stopped[node])

            self._controller.stop_node(node, add)

    def start_node(self, name: str) -> None:
        """Start a stopped satellite afresh, with its routing daemons and the links that the plan gives it."""
        with self._changing:
            self._require_running()
            node = self._nodes.find(name)
            if node not in self._faults_of_stopped:
                raise InputError(f"{name} has not been stopped, so it cannot be started.")
            fault = self._faults_of_stopped.pop(node)
            self._controller.start_node(node, lambda faults, now_s: _ended(faults, [fault], now_s))

    def progress(self) -> dict[str, Any]:
        """Return the part of the status that asks nothing of the nodes."""
        network = self._controller.network
        world = self._context.world
        return {
            "time_s": round(min(self._context.clock.now_s(), world.scenario.duration_s), 3),
            "duration_s": world.scenario.duration_s,
            "late_steps": self._controller.late_steps,
            "skipped_steps": self._controller.skipped_steps,
            "failed": sorted(map(self._nodes.label, network.failed)),
            "flows": [self._flow(flow) for flow in range(len(world.flows))],
        }

    def status(self, everywhere: bool = True) -> dict[str, Any]:
        """Return the whole status, with the neighbours of every node or only of those on the flows' paths."""
        self._require_running()
        status = self.progress()
        labels = self._nodes.labels
        for flow, (source, destination) in zip(
            status["flows"], self._context.world.flows.tolist(), strict=True
        ):
            flow["forwarding_path"] = self._labels_between(
                forwarding_path(self._context.dataplane, source, destination)
            )
        on_paths = dict.fromkeys(node for path in self._controller.network.paths for node in path)
        status["traffic"] = self._measurements.traffic.latest
        status["drops"] = self._measurements.drops()
        status["protocol"] = self._controller.router.protocol
        status["nodes"] = {
            labels[node]: {
                "host": spec.host_name,
                "address": spec.address,
                "addresses": [*spec.addresses.values()],
            }
            for node, spec in self.specs.items()
        }
        status["neighbours"] = {
            labels[node]: {
                labels[peer]: state
                for peer, state in sorted(self._controller.router.neighbours(node).items())
            }
            for node in (self.specs if everywhere else on_paths)
            if node not in self._context.stopped_nodes
        }
        return status

    def links(self) -> list[tuple[str, str, str, float, float]]:
        """Return each link's two host names, its phase, its delay in ms and its rate in Mbit/s."""
        names = self._nodes.host_names
        return [
            (
                names[a],
                names[b],
                state.phase.name.lower(),
                state.directions[0].delay_us / 1000,
                min(direction.rate_mbps for direction in state.directions),
            )
            for (a, b), state in sorted(self._controller.network.links.items())
        ]

    def _flow(self, flow: int) -> dict[str, Any]:
        network = self._controller.network
        measurements = self._measurements
        source, destination = self._context.world.scenario.flow_pairs[flow]
        rates = [run.last_mbps for run in measurements.transfers if run.transfer.flow == flow]
        rtt_ms = 2 * float(network.routes.one_way_ms[flow])
        if measurements.prober and flow in measurements.timed_flows and not math.isnan(rtt_ms):
            rtt_ms = measurements.prober.last_predicted_ms[flow]
        return {
            "source": source,
            "destination": destination,
            "status": STATUSES[network.routes.status[flow]],
            "path": self._labels_between(network.paths[flow]),
            "predicted_rtt_ms": None if math.isnan(rtt_ms) else rtt_ms,
            "rtt_ms": measurements.prober.last_rtt_ms[flow] if measurements.prober else None,
            "mbps": next((mbps for mbps in rates if mbps is not None), None),
        }

    def _labels_between(self, path: Path) -> list[int | str]:
        """Return the catalogue numbers of a path's satellites, and the host names of stations on the way."""
        nodes = self._nodes
        passed = [node for node in path if node in path[1:-1] or not nodes.is_station(node)]
        return [
            nodes.host_names[node] if nodes.is_station(node) else int(nodes.labels[node]) for node in passed
        ]

    def _target(self, text: str) -> Target:
        target = tuple(map(self._live, self._nodes.find_target(text)))
        if len(target) == 2 and not can_be_linked(self._controller.scheduler.timeline, target):
            raise InputError(f"The plan never has a link {text}. `spacenet status` shows the paths.")
        return target

    def _live(self, node: int) -> int:
        self._require_running()
        if node not in self.specs:
            label = self._nodes.labels[node]
            name = self._nodes.name(node)
            raise InputError(
                f"{name if name == label else f'{name} ({label})'} is outside the corridor, so this run "
                f"has no host for it. Start the run with --set 'emulation.include=[{label}]', or with "
                "--set emulation.nodes=all."
            )
        if node in self._context.stopped_nodes:
            raise InputError(f"{self._nodes.labels[node]} is stopped. Start it first.")
        return node

    def _require_running(self) -> None:
        if self._context.clock.error:
            raise RunError(f"The run has failed. {error_text(self._context.clock.error)}")
        if self._context.clock.halted:
            raise RunError("The run has ended. For more time, raise its `duration`.")


def _ended(faults: tuple[Fault, ...], ending: Collection[Fault], now_s: float) -> tuple[Fault, ...]:
    return tuple(replace(fault, end_s=now_s) if fault in ending else fault for fault in faults)
