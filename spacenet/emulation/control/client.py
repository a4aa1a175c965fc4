"""Finds a live run and asks things of it. It imports little, so that these verbs answer at once."""

import json
import socket
import time
from pathlib import Path
from typing import Any

from spacenet.emulation.control import registry
from spacenet.errors import InputError, RunError


class LiveRun:
    """Reaches the run in a folder, or the only live run, from another process."""

    def __init__(self, run_folder: Path | None) -> None:
        controllers = [entry for entry in registry.entries() if not entry.is_worker]
        live = [entry for entry in controllers if entry.is_live]
        wanted = [entry for entry in live if run_folder is None or entry.run_folder == run_folder.resolve()]
        listed = ", ".join(str(entry.run_folder) for entry in live)
        if len(wanted) > 1:
            raise InputError(f"{len(live)} runs are live. Choose one with --run DIR: {listed}")
        if not wanted:
            hint = f"Live runs: {listed}" if live else "Start one with `sudo spacenet emulate SCENARIO`."
            if len(live) < len(controllers):
                hint += " A killed run left files behind: `sudo spacenet clean` removes them."
            raise InputError(f"No run is live{f' in {run_folder}' if run_folder else ''}. {hint}")
        self._entry = wanted[0]
        self.run_folder = self._entry.run_folder

    def stop(self) -> None:
        """Stop the run, and return once it has taken its network down and finished its folder."""
        self.ask("stop")
        while any(entry.is_live and entry.path == self._entry.path for entry in registry.entries()):
            time.sleep(0.05)

    def ask(self, verb: str, **arguments: Any) -> Any:
        try:
            with socket.socket(socket.AF_UNIX) as connection, connection.makefile("rb") as stream:
                connection.settimeout(120)
                connection.connect(str(self._entry.socket))
                connection.sendall(json.dumps({"verb": verb, "arguments": arguments}).encode() + b"\n")
                reply = json.loads(stream.read())
        except (OSError, ValueError):
            raise RunError(f"The run in {self.run_folder} does not answer. It may be ending.") from None
        if "error" in reply:
            raise (InputError if reply["kind"] == "InputError" else RunError)(reply["error"])
        return reply["result"]
