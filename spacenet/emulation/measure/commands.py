"""Runs the shell command of a scheduled `run` event on its node, and keeps its output and status."""

from typing import IO

from spacenet.emulation.context import RunContext
from spacenet.emulation.nodes.interface import Stream
from spacenet.emulation.nodes.spec import Program
from spacenet.results.folder import RunFolder
from spacenet.scenario.experiment import Event


class Command:
    """One `run` event, which waits for its time in a thread of its own."""

    def __init__(self, context: RunContext, folder: RunFolder, number: int, event: Event) -> None:
        self._context = context
        self._folder = folder
        self._event = event
        self._node = context.world.nodes.find(str(event.on))
        self._log_name = f"commands/{number}-{context.selection.specs[self._node].host_name}.log"
        self.warning: str | None = None
        self._thread = context.clock.in_background(self._run)

    def join(self) -> None:
        """Wait for the thread. Call this once the nodes are gone, because that is what ends the command."""
        self._thread.join()

    def _run(self) -> None:
        context, event = self._context, self._event
        if event.at_s >= context.world.scenario.duration_s or not context.clock.wait_until(event.at_s):
            return
        if self._node in context.stopped_nodes:
            self.warning = f"The command on {event.on} at {event.at_s:g} s did not run: the node was stopped."
            return
        started_s = context.clock.now_s()
        output = self._folder.create(self._log_name)
        process = context.machine.node(self._node).spawn(Program(["sh", "-c", str(event.run)]))
        # The copying has its own thread, because programs that the command leaves running may go on writing.
        copier = context.clock.in_background(lambda: self._copy(process, output))
        self._record(started_s, process.wait() or 0)
        copier.join()

    def _copy(self, stream: Stream, output: IO[str]) -> None:
        try:
            with self._folder.writing(), output, open(output.fileno(), "wb", closefd=False) as file:
                while data := stream.receive():
                    file.write(data)
                    file.flush()
        finally:
            stream.close()

    def _record(self, started_s: float, code: int) -> None:
        context, event = self._context, self._event
        # A negative code is a signal, which a shell reports as 128 plus its number.
        status: int | None = code if code >= 0 else 128 - code
        if code < 0 and context.clock.halted:
            # A command that the end of the run cut off has no status of its own.
            status = None
        node = context.world.nodes.labels[self._node]
        if status:
            self.warning = (
                f"The command on {node} at {event.at_s:g} s exited with status {status}. "
                f"See {self._log_name}."
            )
        details = {"node": node, "command": event.run, "status": status, "output": self._log_name}
        context.journal.add_event({"time_s": started_s, "kind": "command", **details})
