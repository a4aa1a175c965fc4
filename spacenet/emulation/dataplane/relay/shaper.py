"""Starts the relay, hands it the links and their settings, and reads its counters."""

import contextlib
import mmap
import os
import socket
import subprocess
import threading
from collections import Counter
from collections.abc import Sequence

import numpy as np

from spacenet.emulation.dataplane.counters import HopCounts
from spacenet.emulation.dataplane.medium import End, Medium
from spacenet.emulation.dataplane.relay import protocol
from spacenet.emulation.dataplane.relay.build import relay_program
from spacenet.emulation.dataplane.settings import LinkSettings
from spacenet.emulation.dataplane.state import Direction, Hop, Link, Phase, Spans
from spacenet.emulation.kernel import iproute
from spacenet.emulation.kernel.namespaces import PidNamespace
from spacenet.emulation.kernel.netlink import Netlink
from spacenet.emulation.kernel.tap import open_tap
from spacenet.errors import RunError

_ADMITS = {
    Phase.DOWN: protocol.NOTHING,
    Phase.SILENT: protocol.NOTHING,
    Phase.SPARE: protocol.CONTROL,
    Phase.UP: protocol.EVERYTHING,
}
_NOTABLE_CHANGE = 0.1
"""A rate that changes by less than this share holds from the next frame on, without waking the relay."""


class RelayShaper:
    """Stands for the relay of one worker."""

    takes_gso_packets = True
    splits_gso_packets = True

    def __init__(self, pid_namespace: PidNamespace, settings: LinkSettings) -> None:
        self.settings = settings
        program = relay_program()
        self._control, relay_end = socket.socketpair(socket.AF_UNIX, socket.SOCK_SEQPACKET)
        with relay_end, os.fdopen(os.memfd_create("spacenet-relay"), "r+b") as table:
            table.truncate(protocol.TABLE_BYTES)
            self.table = memoryview(mmap.mmap(table.fileno(), protocol.TABLE_BYTES)).cast("d")
            descriptors = (relay_end.fileno(), table.fileno())
            self._process = pid_namespace.spawn(
                [str(program), *map(str, descriptors)],
                pass_fds=descriptors,
                stdin=subprocess.DEVNULL,
                stdout=subprocess.DEVNULL,
                stderr=subprocess.PIPE,
                start_new_session=True,
            )
        self._lock = threading.Lock()
        self._media: dict[int, _RelayMedium] = {}
        """This holds each link's medium, by the first of its two rows in the table."""
        self._free_rows: list[int] = []
        self._counted = np.zeros((0, protocol.ROW))
        self.lossy_lifetimes: Counter[Link] = Counter()
        """This counts how often each link that could lose packets has been removed."""
        self.send(protocol.settings_message(settings))

    def connect(self, a: End, b: End) -> Medium:
        with self._lock:
            row = self._free_rows.pop() if self._free_rows else 1 + 2 * len(self._media)
            self._media[row] = medium = _RelayMedium(self, row, (a, b))
        link = (a.node, b.node)
        with contextlib.ExitStack() as stack:
            self.send(
                protocol.link_message(self.settings, row, link, self.lossy_lifetimes[link]),
                [open_tap(end.namespace, end.device, end.name, stack) for end in (a, b)],
            )
        medium.set_carrier(False)
        return medium

    def extend_timetable(self, terminal: int, direction: int, spans: Spans) -> None:
        """Send the relay more of the timetable of the direction to a terminal (0) or from it (1)."""
        for message in protocol.timetable_messages(terminal, direction, spans):
            self.send(message)

    def send(self, message: bytes, devices: Sequence[int] = ()) -> None:
        """Send the relay a message, and with it the file descriptors of any TAP devices."""
        try:
            socket.send_fds(self._control, [message], devices)
        except ConnectionError:
            raise self._died() from None

    def counts(self) -> dict[Hop, HopCounts]:
        with self._lock:
            rows = 2 * len(self._media)
            now = np.array(self.table[protocol.ROW : (1 + rows) * protocol.ROW]).reshape(-1, protocol.ROW)
            change = now.astype(np.int64)
            change[: len(self._counted), protocol.SENT_BYTES :] -= self._counted[
                :, protocol.SENT_BYTES :
            ].astype(int)
            self._counted = now
            by_hop: dict[Hop, HopCounts] = {}
            for index in np.flatnonzero(change[:, protocol.BACKLOG_BYTES :].any(axis=1)).tolist():
                sender = index % 2
                medium = self._media[1 + index - sender]
                hop = (medium.ends[sender].node, medium.ends[1 - sender].node)
                counts = HopCounts(
                    medium.rates_mbps[sender], *change[index, protocol.BACKLOG_BYTES :].tolist()
                )
                by_hop[hop] = by_hop[hop].plus(counts) if hop in by_hop else counts
            self._free_removed_rows()
        return by_hop

    def _free_removed_rows(self) -> None:
        """Free a link's rows at the second count after its removal, once its frames in flight are counted."""
        for row, medium in self._media.items():
            if medium.counts_since_removal is not None:
                medium.counts_since_removal += 1
                if medium.counts_since_removal == 2:
                    self._free_rows.append(row)

    def behind_s(self) -> float:
        if self._process.poll() is not None:
            raise self._died()
        return self.table[protocol.BEHIND_S]

    def close(self) -> None:
        self._control.close()
        self._process.communicate()
        self.table.release()

    def _died(self) -> RunError:
        output = self._process.stderr.read().decode(errors="replace").strip() if self._process.stderr else ""
        return RunError(
            f"The relay that carries the links died (status {self._process.wait()}). {output}".strip()
        )


class _RelayMedium:
    """Stands for one link's two TAP devices, and their two rows of the relay's table."""

    def __init__(self, shaper: RelayShaper, row: int, ends: tuple[End, End]) -> None:
        self._shaper = shaper
        self._row = row
        self.ends = ends
        self.rates_mbps = [0.0, 0.0]
        self.counts_since_removal: int | None = None
        self._is_lossy = ends[1].node in shaper.settings.terminals

    def shape(self, sender: int, phase: Phase, direction: Direction, is_limited: bool) -> None:
        table = self._shaper.table
        start = (self._row + sender) * protocol.ROW
        link_s_per_byte = protocol.s_per_byte(direction.rate_mbps)
        s_per_byte = link_s_per_byte * is_limited
        was_open = table[start + protocol.ADMITS] == protocol.EVERYTHING
        is_notable = abs(table[start + protocol.S_PER_BYTE] - s_per_byte) > _NOTABLE_CHANGE * s_per_byte
        table[start + protocol.DELAY_S] = direction.delay_us / 1e6
        table[start + protocol.LOSS_SHARE] = direction.loss_share
        table[start + protocol.S_PER_BYTE] = s_per_byte
        table[start + protocol.SERIALISATION_S_PER_BYTE] = (
            link_s_per_byte * self._shaper.settings.serialisation
        )
        table[start + protocol.BUFFER_BYTES] = direction.buffer_bytes if is_limited else 2**31
        table[start + protocol.ADMITS] = _ADMITS[phase]
        self.rates_mbps[sender] = direction.rate_mbps
        self._is_lossy |= direction.loss_share > 0
        if was_open != (phase is Phase.UP) or (was_open and is_notable):
            self._shaper.send(protocol.change_message(self._row + sender))

    def set_delays(self, out_us: int, back_us: int) -> bool:
        table = self._shaper.table
        place = self._row * protocol.ROW + protocol.DELAY_S
        table[place], table[place + protocol.ROW] = out_us / 1e6, back_us / 1e6
        return True

    def set_carrier(self, on: bool) -> None:
        for end in self.ends:
            end.netlink.send(iproute.set_carrier(end.device, on), iproute.get_device(end.device))

    def remove(self) -> None:
        for end in self.ends:
            with contextlib.closing(Netlink(end.namespace)) as netlink:
                netlink.send(iproute.delete_device(end.device))
        if self._is_lossy:
            self._shaper.lossy_lifetimes[self.ends[0].node, self.ends[1].node] += 1
        self.counts_since_removal = 0
