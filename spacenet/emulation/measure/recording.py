"""What every measurement shares: its programs, and the prediction and load that it is judged by."""

import json
from collections.abc import Generator, Sequence
from dataclasses import dataclass, field
from types import ModuleType

from spacenet.emulation.context import RunContext
from spacenet.emulation.measure.load import LoadLog
from spacenet.emulation.measure.prediction import Moment, Prediction
from spacenet.emulation.nodes.spec import Priority, Program
from spacenet.errors import RunError
from spacenet.readers.files.cells import text_cell

LOST_AFTER_S = 0.9
"""How much later than its path and buffers allow a packet may come. Any longer, and a killed run would miss
its last second."""


@dataclass(frozen=True)
class Recorder(RunContext):
    """A run's context, with the prediction and the load that measurements are judged by."""

    prediction: Prediction = field(default_factory=Prediction)
    load: LoadLog = field(default_factory=LoadLog)

    def run(self, node: int, program: Program) -> int:
        """Ahead of other programs, or it would slow just when the routers are busy."""
        process = self.machine.spawn(node, program)
        self.machine.set_priority(process, Priority.HIGH)
        return process

    def run_script(self, node: int, script: ModuleType, icmp_sockets: Sequence[int] = ()) -> int:
        """One of ours. It prints an empty line once it has started, and waits for `instruct`."""
        process = self.run(
            node, Program([], takes_input=True, icmp_sockets=icmp_sockets, script=script.__name__)
        )
        if (said := self.machine.receive(process) or b"") != b"\n":
            name = self.selection.specs[node].host_name
            raise RunError(
                f"A measurement could not start on {name}. {said.decode(errors='replace')}".strip()
            )
        return process

    def instruct(self, process: int, **orders: object) -> None:
        self.machine.send(process, json.dumps(orders).encode() + b"\n")

    def lines(self, stream: int, until_s: float | None = None) -> Generator[str, None, None]:
        """As they come, to the stream's end or that time of the run."""
        rest = b""
        try:
            while data := self.machine.receive(stream, until_s and max(0.0, until_s - self.clock.now_s())):
                *whole, rest = (rest + data).split(b"\n")
                yield from (line.decode(errors="replace") for line in whole)
        finally:
            self.machine.disconnect(stream)

    def moment(self, time_s: float) -> Moment:
        """Waits for a late controller, which must show as a difference and not bend the prediction."""
        while time_s >= self.prediction.known_until_s and self.clock.wait_until(self.clock.now_s() + 0.002):
            pass
        return self.prediction.at(time_s)

    def name_cells(self, nodes: Sequence[int]) -> list[str]:
        return [text_cell(self.world.nodes.labels[node]) for node in nodes]
