"""A scheduled `run` event: a shell command on a node, with its output and status kept."""

from typing import IO

from spacenet.emulation.context import RunContext
from spacenet.emulation.nodes.spec import Program
from spacenet.results.folder import RunFolder
from spacenet.scenario.experiment import Event


class Command:
    """One `run` event, which waits for its time in a thread of its own."""

    def __init__(self, context: RunContext, folder: RunFolder, number: int, event: Event) -> None:
        self._context, self._folder, self._event = context, folder, event
        self._node = context.world.nodes.find(str(event.on))
        self._output = f"commands/{number}-{context.selection.specs[self._node].host_name}.log"
        self.warning: str | None = None
        self._thread = context.clock.in_background(self._run)

    def join(self) -> None:
        """Once the nodes are gone, and with them the command."""
        self._thread.join()

    def _run(self) -> None:
        context, event = self._context, self._event
        if event.at_s >= context.world.scenario.duration_s or not context.clock.wait_until(event.at_s):
            return
        started_s = context.clock.now_s()
        machine, output = context.machine, self._folder.create(self._output)
        process = machine.spawn(self._node, Program(["sh", "-c", str(event.run)]))
        # Apart from the waiting, because programs that the command leaves running may write on.
        copier = context.clock.in_background(lambda: self._copy(process, output))
        self._record(started_s, machine.wait(process) or 0)
        copier.join()

    def _copy(self, stream: int, output: IO[str]) -> None:
        try:
            with self._folder.writing(), output, open(output.fileno(), "wb", closefd=False) as file:
                while data := self._context.machine.receive(stream):
                    file.write(data)
                    file.flush()
        finally:
            self._context.machine.disconnect(stream)

    def _record(self, started_s: float, code: int) -> None:
        context, event = self._context, self._event
        # One that the end of the run cut off has no status of its own.
        status = None if code < 0 and context.clock.halted else code if code >= 0 else 128 - code
        node = context.world.nodes.labels[self._node]
        if status:
            self.warning = (
                f"The command on {node} at {event.at_s:g} s exited with status {status}. See {self._output}."
            )
        details = {"node": node, "command": event.run, "status": status, "output": self._output}
        context.journal.add_event({"time_s": started_s, "kind": "command", **details})
