"""Deletes the configuration of removed devices from FRR's daemons, which would otherwise keep it for ever.

A daemon refuses `no interface` until it has heard from zebra that the device is gone. Devices are removed in
the background, and a busy router hears late. So the command is sent after a pause, and is repeated, with the
pause doubled each time, until the daemon accepts it.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from spacenet.emulation.context import RunContext
from spacenet.emulation.dataplane.state import Hop
from spacenet.emulation.routing.daemons import RoutingDaemons

_FIRST_PAUSE_S = 1.0


@dataclass
class _Deletion:
    """The time of the next attempt to delete an interface, and the pause that comes before the attempt."""

    due_s: float
    pause_s: float


class StaleInterfaces:
    """Holds the interfaces whose links are gone, until the daemons have deleted them."""

    def __init__(
        self, context: RunContext, daemons: RoutingDaemons, on_deleted: Callable[[Hop, str], None]
    ) -> None:
        """`on_deleted` is called with the interface and the daemon's name, once the daemon has deleted it."""
        self._context = context
        self._daemons = daemons
        self._on_deleted = on_deleted
        self._deletions: dict[tuple[Hop, str], _Deletion] = {}

    def add(self, hop: Hop) -> None:
        """Schedule the deletion of a node's interface towards a peer."""
        due_s = self._context.clock.now_s() + _FIRST_PAUSE_S
        for name in self._daemons.speakers:
            self._deletions[hop, name] = _Deletion(due_s, _FIRST_PAUSE_S)

    def discard(self, hop: Hop) -> None:
        """Stop trying to delete an interface, because its link is back.

        A daemon takes commands in order, so an attempt that is under way cannot undo a later configuration.
        """
        for name in self._daemons.speakers:
            self._deletions.pop((hop, name), None)

    def drop_node(self, node: int) -> None:
        """Count all the stale interfaces of a node as deleted, because its daemons are about to end."""
        for (hop, name), deletion in list(self._deletions.items()):
            if hop[0] == node:
                self._confirm(hop, name, deletion)

    def delete_due(self) -> None:
        """Ask the daemons to delete the interfaces whose pause is over."""
        for (hop, name), deletion in list(self._deletions.items()):
            if (now_s := self._context.clock.now_s()) < deletion.due_s:
                continue
            deletion.pause_s *= 2
            deletion.due_s = now_s + deletion.pause_s
            node, peer = hop
            command = f"no interface {self._context.selection.specs[peer].device_name}"
            self._daemons.attempt(node, name, command, partial(self._confirm, hop, name, deletion))

    def _confirm(self, hop: Hop, name: str, deletion: _Deletion) -> None:
        # The reply is out of date if the link has come back since the command was sent.
        if self._deletions.get((hop, name)) is deletion:
            del self._deletions[hop, name]
            self._on_deleted(hop, name)
