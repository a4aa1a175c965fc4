"""What an emulation adds to its plan's summary.json: how it ran, how it ended, and what to beware of."""

import contextlib
import errno
import logging
from collections.abc import Sequence

import numpy as np

from spacenet.common.arrays import Bools
from spacenet.emulation.controller import Controller
from spacenet.emulation.machines.interface import MachineInfo
from spacenet.emulation.measure.measurements import Measurements
from spacenet.emulation.teardown import Teardown
from spacenet.errors import RunError, error_text
from spacenet.planning.outcome import flow_figures
from spacenet.planning.timeline import Timeline, reroute
from spacenet.results.folder import RunFolder
from spacenet.results.logs import CONTROLLER_LOG
from spacenet.results.writing import plan_summary, write_summary, write_timeline

_OUT_OF_RESOURCE = (errno.ENOMEM, errno.ENOSPC, errno.EMFILE, errno.ENFILE, errno.EAGAIN, errno.ENOBUFS)
_MOST_ERROR_WARNINGS = 10


class EmulationSummary:
    """Holds the content of summary.json, and keeps the file up to date."""

    def __init__(
        self,
        folder: RunFolder,
        timeline: Timeline,
        live: Bools,
        shaper: str,
        command: str | None,
        seed: int | None = None,
    ) -> None:
        self.folder = folder
        self._timeline = timeline
        self._live = live
        world = timeline.world
        settings = world.scenario.emulation
        numbers = world.constellation.numbers[live[: world.nodes.satellites]]
        self.record = {**plan_summary(timeline), "complete": False, "command": command}
        self.record["emulation"] = {
            "nodes": settings.nodes,
            "shaper": shaper,
            "seed": seed,
            "routing": settings.routing,
            "handover": settings.handover,
            "ended": None,
            "ready_s": None,
            "late_steps": 0,
            "skipped_steps": 0,
            "worst_lag_ms": 0.0,
            "steps_done": 0,
            "cpu_limited": False,
            "marked": 0,
            "live_satellites": len(numbers),
            "live": numbers.tolist(),
            "machines": [],
        }
        self._machine_warnings: Sequence[str] = ()
        self._error_warnings: list[str] = []
        write_summary(folder, self.record)

    def add_machines(self, info: MachineInfo) -> None:
        """Record the machines as they are known now. Their warnings are added when the run ends."""
        self.record["emulation"]["machines"] = list(info.machines)
        self._machine_warnings = info.warnings

    def log_start(self, log: logging.Logger) -> None:
        log.info("SpaceNet %(version)s emulates %(name)s: %(duration_s)g s from %(start)s", self.record)
        log.info(
            "%(live_satellites)d live satellites, routing %(routing)s, shaper %(shaper)s, seed %(seed)s",
            self.record["emulation"],
        )

    def ready(self, after_s: float, log: logging.Logger) -> None:
        self.record["emulation"]["ready_s"] = round(after_s, 2)
        write_summary(self.folder, self.record)
        log.info("Ready after %.2f s. The clock starts", after_s)

    def warn_of(self, circumstance: str, error: BaseException) -> None:
        """Record an error that did not end the run. Only the first few different ones are kept."""
        warning = f"{circumstance}: {error_text(explained(error, self.folder))}"
        if warning not in self._error_warnings and len(self._error_warnings) < _MOST_ERROR_WARNINGS:
            self._error_warnings.append(warning)
            self.record["warnings"].append(warning)

    def add_results(self, results: tuple[Controller, Measurements] | None) -> list[BaseException]:
        """Add what the run did and measured, and return the errors of the parts that could not be added.

        `results` is None if the clock never started.
        """
        self.record["warnings"] += self._machine_warnings
        parts = Teardown()
        if results:
            controller, measurements = results
            self.record["emulation"]["marked"] = measurements.traffic.marked
            # These run from last to first, because the measurements are added to the flows' figures.
            parts.callback(measurements.add_to, self.record)
            parts.callback(self._add_controller_results, controller)
            parts.callback(self._replan_with_injected_faults, controller)
        return parts.run()

    def conclude(self, is_complete: bool, failure: BaseException | None, log: logging.Logger) -> None:
        """Record how the run ended, and write the final summary."""
        self._set_ending(is_complete, failure)
        for warning in self.record["warnings"]:
            log.info("Warned: %s", warning)
        log.info("Ended: %s. %s", self.record["emulation"]["ended"], self.record.get("error", ""))
        write_summary(self.folder, self.record)

    def amend(self, failure: BaseException, late_error: BaseException) -> None:
        """Add an error that came after `conclude`. It is the run's `failure` unless there was one before."""
        if late_error is failure:
            self._set_ending(False, failure)
        else:
            self.warn_of("While the run was ending", late_error)
        # If the summary cannot be written, the user still hears of the failure, which the session raises.
        with contextlib.suppress(RunError):
            write_summary(self.folder, self.record)

    def _set_ending(self, is_complete: bool, failure: BaseException | None) -> None:
        if is_complete:
            ended = "finished"
        elif failure is None:
            ended = "stopped"
        elif isinstance(failure, Exception):
            ended = "failed"
            self.record["error"] = str(explained(failure, self.folder)) or type(failure).__name__
        else:
            ended = "interrupted"
        self.record["complete"] = is_complete
        self.record["emulation"]["ended"] = ended

    def _replan_with_injected_faults(self, controller: Controller) -> None:
        if (schedule := controller.scheduler.schedule) != self._timeline.schedule:
            with_injected_faults = reroute(self._timeline, schedule, self._live)
            self.record["flows"] = flow_figures(with_injected_faults)
            write_timeline(self.folder, with_injected_faults)

    def _add_controller_results(self, controller: Controller) -> None:
        self.record["emulation"] |= {
            "late_steps": controller.late_steps,
            "skipped_steps": controller.skipped_steps,
            "worst_lag_ms": round(controller.worst_lag_s * 1000, 1),
            "steps_done": controller.network.step + 1,
        }
        self.record["warnings"] += _controller_warnings(controller)


def _controller_warnings(controller: Controller) -> list[str]:
    warnings = list(controller.router.warnings)
    if controller.late_steps:
        skipped = f", and {controller.skipped_steps:,} of them were skipped to keep to the clock"
        warnings.append(
            f"{controller.late_steps:,} steps were late, the worst by {controller.worst_lag_s * 1000:,.0f} ms"
            f"{skipped * bool(controller.skipped_steps)}. "
            "Use a longer `step`, fewer nodes or a quieter machine."
        )
    for event in list(controller.longer_paths.first_events.values())[:5]:
        delay = "no path" if event["live_ms"] is None else f"a path of {event['live_ms']:.1f} ms"
        warnings.append(
            f"From {event['time_s']:.1f} s, faults injected by hand left {event['source']} to "
            f"{event['destination']} {delay} among the live nodes, where the whole constellation has one of "
            f"{event['best_ms']:.1f} ms. Give the faults as `events`, or use emulation.nodes=all."
        )
    if controller.scheduler.lacked_overlap and not controller.router.max_path_cost:
        warnings.append(
            f"Nothing keeps {controller.router.protocol}'s routes off a spare link, so handovers were "
            "break-before-make. Give it a link_changed hook."
        )
    elif controller.scheduler.lacked_overlap:
        warnings.append(
            f"At times a path cost more than {controller.router.protocol} lets one link cost, so a spare "
            "would have drawn its traffic, and handovers were break-before-make. Use emulation.cost=delay, "
            "or static routing."
        )
    if failures_s := controller.convergence.first_failures_s:
        times = ", ".join(f"{time_s:g}" for time_s in np.round(failures_s, 1))
        warnings.append(f"The routers did not converge after {times} s.")
    return warnings


def explained(error: BaseException, folder: RunFolder) -> BaseException:
    """Return a refusal by the kernel as one of our own errors, and any other error as it is."""
    if not isinstance(error, OSError):
        return error
    is_scarce = error.errno in _OUT_OF_RESOURCE
    fix = (
        "This machine ran out of a resource: try fewer nodes."
        if is_scarce
        else "`spacenet doctor` may say why."
    )
    where = f" ({error.filename})" if error.filename else ""
    log = folder.path / "logs" / CONTROLLER_LOG
    return RunError(f"The network failed: {error.strerror or error}{where}. {fix} The log is {log}")
