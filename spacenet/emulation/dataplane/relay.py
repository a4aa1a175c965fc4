"""Shapes links in user space, for kernels without netem, with TAP devices and a process that joins them."""

import contextlib
import json
import marshal
import mmap
import os
import socket
import subprocess
import sys
import threading
from typing import Any

import numpy as np

from spacenet.emulation.dataplane import relay_process as layout
from spacenet.emulation.dataplane.counters import HopCounts
from spacenet.emulation.dataplane.medium import End, Medium
from spacenet.emulation.dataplane.settings import LinkSettings
from spacenet.emulation.dataplane.state import Direction, Hop, Phase, Spans
from spacenet.emulation.kernel import iproute
from spacenet.emulation.kernel.namespaces import PidNamespace
from spacenet.emulation.kernel.netlink import Netlink
from spacenet.emulation.kernel.tap import open_tap
from spacenet.errors import RunError

# glibc would otherwise hand memory back and fault it in again around every 64 kB frame.
_ENVIRONMENT = {"MALLOC_TRIM_THRESHOLD_": str(2**26), "MALLOC_TOP_PAD_": str(2**22)}

_ADMITS = {
    Phase.DOWN: layout.NOTHING,
    Phase.SILENT: layout.NOTHING,
    Phase.SPARE: layout.CONTROL,
    Phase.UP: layout.EVERYTHING,
}
_NOTABLE_CHANGE = 0.1
"""A rate that changes by less than this share holds from the next frame on, without waking the relay."""


class RelayShaper:
    """Starts the relay, hands it the links, and reads its counters."""

    takes_gso_packets = True

    def __init__(self, pid_namespace: PidNamespace, settings: LinkSettings) -> None:
        self.has_discipline = settings.queue.discipline != "fq_codel"
        self._terminals = settings.terminals
        self._control, relay_end = socket.socketpair(socket.AF_UNIX, socket.SOCK_SEQPACKET)
        with relay_end, os.fdopen(os.memfd_create("spacenet-relay"), "r+b") as table:
            table.truncate(layout.TABLE_BYTES)
            self.table = memoryview(mmap.mmap(table.fileno(), layout.TABLE_BYTES)).cast("d")
            descriptors = (relay_end.fileno(), table.fileno())
            self._process = pid_namespace.spawn(
                [sys.executable, "-I", "-S", layout.__file__, *map(str, descriptors), _as_json(settings)],
                pass_fds=descriptors,
                stdin=subprocess.DEVNULL,
                stdout=subprocess.DEVNULL,
                stderr=subprocess.PIPE,
                env={**os.environ, **_ENVIRONMENT},
                start_new_session=True,
            )
        self._lock = threading.Lock()
        self._media: dict[int, _RelayMedium] = {}
        """This holds each link's medium, by the first of its two rows in the table."""
        self._free_rows: list[int] = []
        self._counted = np.zeros((0, layout.ROW))

    def connect(self, a: End, b: End) -> Medium:
        with self._lock:
            row = self._free_rows.pop() if self._free_rows else 1 + 2 * len(self._media)
            self._media[row] = medium = _RelayMedium(self, row, (a, b))
        with contextlib.ExitStack() as stack:
            # A terminal comes after every satellite, so it is the second end.
            terminal = b.node if b.node in self._terminals else None
            self.send(
                (layout.LINK, row, terminal),
                [open_tap(end.namespace, end.device, end.name, stack) for end in (a, b)],
            )
        medium.set_carrier(False)
        return medium

    def extend_timetable(self, terminal: int, direction: int, spans: Spans) -> None:
        """Send the relay more of the timetable of the direction to a terminal (0) or from it (1)."""
        for first in range(0, max(map(len, spans)), layout.SPANS_A_MESSAGE):
            columns = [column[first : first + layout.SPANS_A_MESSAGE] for column in spans]
            self.send((layout.TIMETABLE, (terminal, direction), columns), [])

    def send(self, message: tuple[Any, ...], devices: list[int]) -> None:
        """Send the relay a message, and with it the file descriptors of any TAP devices."""
        try:
            socket.send_fds(self._control, [marshal.dumps(message)], devices)
        except ConnectionError:
            raise self._died() from None

    def counts(self) -> dict[Hop, HopCounts]:
        with self._lock:
            rows = 2 * len(self._media)
            now = np.array(self.table[layout.ROW : (1 + rows) * layout.ROW]).reshape(-1, layout.ROW)
            change = now.astype(np.int64)
            change[: len(self._counted), layout.SENT_BYTES :] -= self._counted[:, layout.SENT_BYTES :].astype(
                int
            )
            self._counted = now
            by_hop: dict[Hop, HopCounts] = {}
            for index in np.flatnonzero(change[:, layout.BACKLOG_BYTES :].any(axis=1)).tolist():
                sender = index % 2
                medium = self._media[1 + index - sender]
                hop = (medium.ends[sender].node, medium.ends[1 - sender].node)
                counts = HopCounts(medium.rates_mbps[sender], *change[index, layout.BACKLOG_BYTES :].tolist())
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
        return self.table[layout.BEHIND_S]

    def close(self) -> None:
        self._control.close()
        self._process.communicate()
        self.table.release()

    def _died(self) -> RunError:
        output = self._process.stderr.read().decode(errors="replace").strip() if self._process.stderr else ""
        return RunError(
            f"The relay that carries the links died (status {self._process.wait()}). {output}".strip()
        )


def _as_json(settings: LinkSettings) -> str:
    """Return the settings for the relay's process, which takes from them whatever keys it needs."""
    return json.dumps(
        {
            "queue": settings.queue._asdict(),
            "terminal_queue": settings.terminal_queue._asdict(),
            "control_traffic": settings.control_traffic._asdict(),
            "frame_bytes": settings.queue.frame_bytes,
        }
    )


class _RelayMedium:
    """Stands for one link's two TAP devices, and their two rows of the relay's table."""

    def __init__(self, shaper: RelayShaper, row: int, ends: tuple[End, End]) -> None:
        self._shaper = shaper
        self._row = row
        self.ends = ends
        self.rates_mbps = [0.0, 0.0]
        self.counts_since_removal: int | None = None

    def shape(self, sender: int, phase: Phase, direction: Direction, is_limited: bool) -> None:
        table = self._shaper.table
        start = (self._row + sender) * layout.ROW
        s_per_byte = is_limited / (direction.rate_mbps * 125_000)
        was_open = table[start + layout.ADMITS] == layout.EVERYTHING
        is_notable = abs(table[start + layout.S_PER_BYTE] - s_per_byte) > _NOTABLE_CHANGE * s_per_byte
        table[start + layout.DELAY_S] = direction.delay_us / 1e6
        table[start + layout.LOSS_SHARE] = direction.loss_share
        table[start + layout.S_PER_BYTE] = s_per_byte
        table[start + layout.BUFFER_BYTES] = direction.buffer_bytes if is_limited else 2**31
        table[start + layout.ADMITS] = _ADMITS[phase]
        self.rates_mbps[sender] = direction.rate_mbps
        if was_open != (phase is Phase.UP) or (was_open and is_notable):
            self._shaper.send((layout.CHANGE, self._row + sender, None), [])

    def set_delays(self, out_us: int, back_us: int) -> bool:
        table = self._shaper.table
        place = self._row * layout.ROW + layout.DELAY_S
        table[place], table[place + layout.ROW] = out_us / 1e6, back_us / 1e6
        return True

    def set_carrier(self, on: bool) -> None:
        for end in self.ends:
            end.netlink.send(iproute.set_carrier(end.device, on), iproute.get_device(end.device))

    def remove(self) -> None:
        for end in self.ends:
            with contextlib.closing(Netlink(end.namespace)) as netlink:
                netlink.send(iproute.delete_device(end.device))
        self.counts_since_removal = 0
