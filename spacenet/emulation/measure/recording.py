"""Provides what every measurement needs: a way to run programs, and the prediction and load that judge it."""

import json
from collections.abc import Generator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from types import ModuleType

from spacenet.emulation.context import RunContext
from spacenet.emulation.measure.load import LoadLog
from spacenet.emulation.measure.prediction import Moment, Prediction
from spacenet.emulation.measure.spool import SpoolFile
from spacenet.emulation.nodes.interface import Process, Stream
from spacenet.emulation.nodes.spec import Priority, Program
from spacenet.errors import RunError
from spacenet.readers.files.cells import text_cell

LOST_AFTER_S = 0.9
"""A packet counts as lost once it is this much later than its path and buffers allow. With a longer wait, a
killed run would lack the rows of its last second."""


@dataclass(frozen=True)
class Recorder(RunContext):
    """A run's context, with the prediction and the load that measurements are judged by."""

    prediction: Prediction = field(default_factory=Prediction)
    spool_file: SpoolFile = field(default_factory=SpoolFile)

    @cached_property
    def load(self) -> LoadLog:
        return LoadLog(self.spool_file)

    def run(self, node: int, program: Program) -> Process:
        """Start a program at high priority, or it would slow down just when the routers are busy."""
        process = self.machine.node(node).spawn(program)
        process.set_priority(Priority.HIGH)
        return process

    def run_script(self, node: int, script: ModuleType, icmp_sockets: Sequence[int] = ()) -> Process:
        """Start one of this package's scripts, and return its process once it is waiting for `instruct`.

        A script prints an empty line when it has started.
        """
        process = self.run(
            node, Program([], takes_input=True, icmp_sockets=icmp_sockets, script=script.__name__)
        )
        if (output := process.receive() or b"") != b"\n":
            name = self.selection.specs[node].host_name
            raise RunError(
                f"A measurement could not start on {name}. {output.decode(errors='replace')}".strip()
            )
        return process

    def instruct(self, process: Process, **orders: object) -> None:
        process.send(json.dumps(orders).encode() + b"\n")

    def lines(self, stream: Stream, until_s: float | None = None) -> Generator[str, None, None]:
        """Yield a stream's lines as they come, until it ends or the run reaches `until_s`."""
        partial_line = b""
        try:
            while data := stream.receive(until_s and max(0.0, until_s - self.clock.now_s())):
                *whole_lines, partial_line = (partial_line + data).split(b"\n")
                yield from (line.decode(errors="replace") for line in whole_lines)
        finally:
            stream.close()

    def moment(self, time_s: float) -> Moment:
        """Return the prediction for a time, waiting until the controller has reached that time.

        A late controller must show as a difference from the prediction, and must not change the prediction.
        """
        while time_s >= self.prediction.known_until_s and self.clock.wait_until(self.clock.now_s() + 0.002):
            pass
        return self.prediction.at(time_s)

    def name_cells(self, nodes: Sequence[int]) -> list[str]:
        """Return the nodes' names as cells of a CSV file."""
        return [text_cell(self.world.nodes.labels[node]) for node in nodes]
