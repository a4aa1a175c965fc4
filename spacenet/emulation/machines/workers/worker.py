"""The object in a worker process that the controller's proxy stands for."""

import math
import time
from collections import deque
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from spacenet.emulation.call_marks import concurrent, unawaited
from spacenet.emulation.control.registry import ScratchFolder
from spacenet.emulation.dataplane.state import Changes, Direction, Link, LinkState
from spacenet.emulation.dataplane.tunnels import Tunnels
from spacenet.emulation.kernel.limits import RunSize, descriptors_for
from spacenet.emulation.machines.interface import MachineSettings
from spacenet.emulation.machines.local.machine import LocalMachine
from spacenet.emulation.teardown import Teardown

_LINKS_A_PART = 64
"""Changes that were sent ahead are applied in parts of about a millisecond, so calls can come between."""

PackedChanges = list[tuple[Link, tuple[Any, ...] | None]]


def packed(changes: Changes) -> PackedChanges:
    """Return the changes as plain tuples, which pickle several times faster than named ones."""
    return [
        (link, state and (state.phase, tuple(state.directions[0]), tuple(state.directions[1])))
        for link, state in changes.items()
    ]


def _unpacked(changes: PackedChanges) -> Changes:
    direction = Direction._make
    return {
        link: LinkState(fields[0], (direction(fields[1]), direction(fields[2]))) if fields else None
        for link, fields in changes
    }


class Worker:
    """Holds a share of a run's nodes, and applies the changes that were sent ahead by its own clock."""

    def __init__(self, on_exit: Teardown) -> None:
        self._on_exit = on_exit
        self._tunnels: Tunnels | None = None
        self._parts_ahead: deque[tuple[int, Changes]] = deque()
        """Each part of a batch that was sent ahead is here with the number of its batch."""
        self.due_s = math.inf
        """From this time on, the process calls `apply_next_part` whenever no call is waiting."""
        self._has_begun = False

    def open(self, settings: MachineSettings, size: RunSize, run_folder: Path, address: str | None) -> int:
        """Make the machine. With an `address`, open tunnels on it too, and return their port."""
        on_exit = self._on_exit
        scratch = ScratchFolder(run_folder, is_worker=True)
        on_exit.callback(scratch.remove)
        on_exit.enter_context(descriptors_for(size))
        if address:
            self._tunnels = Tunnels(address, settings.links.mtu)
            on_exit.callback(self._tunnels.close)
        self._machine = LocalMachine(settings, scratch.nodes, self._tunnels)
        on_exit.callback(self._machine.close)
        scratch.record(self._machine.info().init_pid)
        return self._tunnels.port if self._tunnels else 0

    def machine(self) -> LocalMachine:
        return self._machine

    def tunnels(self) -> Tunnels | None:
        return self._tunnels

    @concurrent
    def clocks_s(self) -> tuple[float, float]:
        """Return the readings of the monotonic clock and of the wall clock."""
        return time.monotonic(), time.time()

    def apply(self, changes: PackedChanges) -> None:
        self._machine.dataplane().apply(_unpacked(changes))

    @unawaited
    def prepare(self, batches: Sequence[PackedChanges], at_s: float) -> None:
        """Take changes that are due at a time on this worker's monotonic clock."""
        self._parts_ahead = deque(
            (number, _unpacked(batch[first : first + _LINKS_A_PART]))
            for number, batch in enumerate(batches)
            for first in range(0, len(batch), _LINKS_A_PART)
        )
        self._machine.dataplane().prepare([part for _, part in self._parts_ahead], at_s)
        self.due_s = at_s if self._parts_ahead else math.inf
        self._has_begun = False

    def hold(self) -> bool:
        """Apply no more until `confirm` or another `prepare`. Return False if the changes have begun."""
        self.due_s = math.inf
        return not self._has_begun

    def confirm(self, batch: int) -> None:
        """Apply what remains of this batch and of the batches before it."""
        while self._parts_ahead and self._parts_ahead[0][0] <= batch:
            self.apply_next_part()

    def apply_next_part(self) -> None:
        self._has_begun = True
        _, part = self._parts_ahead.popleft()
        if not self._parts_ahead:
            self.due_s = math.inf
        self._machine.dataplane().apply(part)

    def close(self) -> None:
        self.hold()
        self._machine.close()
