"""Shapes links in the kernel alone: tbf for the rate, a queue under it, and netem for delay and loss.

A link is three veth pairs in a row, joined in a namespace of their own. A frame from a node arrives at that
node's *outer* device, leaves by its *inner* device, which has the queue, and then by the other node's outer
device, which has netem. Control traffic goes straight from one outer device to the other. netem cannot be
the buffer as well: it has one limit for the frames in flight and those queued, counted in frames.
"""

import contextlib
import os
import threading
from dataclasses import dataclass, field
from itertools import count
from pathlib import Path

from spacenet.emulation.dataplane.counters import HopCounts
from spacenet.emulation.dataplane.medium import End, Medium, buffer_packets, control_matches
from spacenet.emulation.dataplane.settings import LinkSettings
from spacenet.emulation.dataplane.state import Direction, Hop, Phase
from spacenet.emulation.kernel import iproute, namespaces, tc
from spacenet.emulation.kernel.netlink import CREATE, Message, Netlink
from spacenet.emulation.kernel.sysctls import silence_ipv6

# This is above any device index in a node. The kernel announces a veth's carrier at once only if the indices
# of its ends differ.
_FIRST_INDEX = 2**24
# tbf has already limited what enters, so netem need never drop.
_LIMIT_FRAMES = 10_000_000
_UNLIMITED_MBPS = 1e6
_MOST_BURST_BYTES = 2**26
_CLOSED_BURST_BYTES = 1
"""No packet fits this burst, so tbf drops them all."""
_QUEUE_HANDLES = (0x100000, 0x110000)
"""A queue is emptied by replacing it with one that has the other handle."""
_NO_QDISC = tc.Qdisc(0, 0, 0, False, 0, 0, 0, 0, 0)


@dataclass
class _OneWayPipe:
    """Holds one direction of a link: its devices, their settings, and their counters when last read."""

    hop: Hop
    queue_device: int
    netem_device: int
    is_open: bool = False
    rate_mbps: float = 0.0
    tbf: tuple[float, int, int] = (1.0, _CLOSED_BURST_BYTES, 1)
    """These are the rate in Mbit/s, the burst in bytes and the queue's limit."""
    netem: tuple[int, float] = (0, 1.0)
    """These are the delay in microseconds and the share of frames lost."""
    queue_handle: int = _QUEUE_HANDLES[0]
    counted: dict[int, tc.Qdisc] = field(default_factory=dict)
    frames_not_sent: int = 0
    marked: int = 0
    """This counts the marks of the present queue alone, since a queue that replaces it starts from 0."""


class NetemShaper:
    """Holds the namespace in which the links are joined, and counts what their qdiscs do."""

    splits_gso_packets = False

    def __init__(self, settings: LinkSettings) -> None:
        self._settings = settings
        fifo = "pfifo" if settings.queue.size_packets else "bfifo"
        discipline = settings.queue.discipline
        self._kind = {"drop-tail": fifo, "drop-front": "pfifo_head_drop"}.get(discipline, discipline)
        self.takes_gso_packets = self._kind == "bfifo"
        with contextlib.ExitStack() as stack:
            self._namespace = namespaces.new_network(silence_ipv6)
            stack.callback(os.close, self._namespace)
            self._sysfs = stack.enter_context(namespaces.sysfs_of(self._namespace))
            self.netlink, self._counter = (
                stack.enter_context(contextlib.closing(Netlink(self._namespace))) for _ in range(2)
            )
            self._stack = stack.pop_all()
        self._indices = count(_FIRST_INDEX)
        self._lock = threading.Lock()
        self._pipes: dict[int, _OneWayPipe] = {}
        self._counts: dict[Hop, HopCounts] = {}

    def connect(self, a: End, b: End) -> Medium:
        outer, inner = ((next(self._indices), next(self._indices)) for _ in range(2))
        mtu = self._settings.mtu
        send = self.netlink.send
        send(iproute.add_veth(inner[0], f"w{inner[0]}", inner[1], f"w{inner[1]}", self._namespace, mtu))
        for index, end in zip(outer, (a, b), strict=True):
            send(iproute.add_veth(index, f"w{index}", end.device, end.name, end.namespace, mtu))
            with namespaces.sysfs_of(end.namespace) as sysfs:
                _keep_order(sysfs, end.name)
        pipes = (
            _OneWayPipe((a.node, b.node), inner[0], outer[1]),
            _OneWayPipe((b.node, a.node), inner[1], outer[0]),
        )
        for pipe, entry, middle in zip(pipes, outer, inner[::-1], strict=True):
            send(*self._path_of(pipe, entry, middle))
            for index in (entry, middle):
                _keep_order(self._sysfs, f"w{index}")
        with self._lock:
            self._pipes |= {pipe.queue_device: pipe for pipe in pipes}
        return _NetemMedium(self, pipes)

    def shape(self, pipe: _OneWayPipe, phase: Phase, direction: Direction, is_limited: bool) -> None:
        """Set the qdiscs of one direction, sending only the settings that have changed."""
        is_open = phase is Phase.UP
        messages = []
        queue_handle = pipe.queue_handle
        netem = (direction.delay_us, 1.0 if phase is Phase.SILENT else direction.loss_share)
        if netem != pipe.netem:
            messages.append(tc.set_netem(pipe.netem_device, *netem, _LIMIT_FRAMES))
        tbf = self._tbf(pipe, direction, is_limited) if is_open else (1.0, _CLOSED_BURST_BYTES, 1)
        if tbf != pipe.tbf:
            # A frame that no longer fits the burst would block the queue for good. A queue cannot be
            # trimmed, only emptied.
            if tbf[1] < pipe.tbf[1] or (tbf[2] < pipe.tbf[2] and self._is_overfull(pipe, direction)):
                queue_handle = sum(_QUEUE_HANDLES) - queue_handle
            messages += [tc.set_tbf(pipe.queue_device, *tbf), self._set_queue(pipe, queue_handle, tbf[2])]
        is_new_queue = queue_handle != pipe.queue_handle
        with self._lock:
            if is_open != pipe.is_open or (is_new_queue and self._settings.queue.ecn):
                self._count_now(pipe, self.netlink, loses_frames_in_flight=phase is Phase.DOWN)
            if messages:
                self.netlink.send(*messages)
            if is_new_queue:
                pipe.queue_handle = queue_handle
                pipe.marked = 0
            pipe.is_open = is_open
            pipe.rate_mbps = direction.rate_mbps
            pipe.tbf = tbf
            pipe.netem = netem

    def remove(self, pipes: tuple[_OneWayPipe, _OneWayPipe]) -> None:
        with self._lock:
            for pipe in pipes:
                self._count_now(pipe, self.netlink)
                del self._pipes[pipe.queue_device]
        devices = (pipes[0].queue_device, *(pipe.netem_device for pipe in pipes))
        with contextlib.closing(Netlink(self._namespace)) as netlink:
            netlink.send(*map(iproute.delete_device, devices))

    def counts(self) -> dict[Hop, HopCounts]:
        # One dump finds the few links that are busy, and holds up no change while it is read.
        for reply in self._counter.send(tc.get_qdiscs()):
            device, _, parent = tc.qdisc_place(reply)
            if parent == tc.ROOT and (pipe := self._pipes.get(device)):
                qdisc = tc.read_qdisc(reply)
                if qdisc.backlog_bytes or qdisc != pipe.counted.get(device) or pipe.hop in self._counts:
                    with self._lock:
                        if device in self._pipes:
                            self._count_now(pipe, self._counter)
        with self._lock:
            counts, self._counts = self._counts, {}
        return counts

    def behind_s(self) -> float:
        return 0.0

    def close(self) -> None:
        self._stack.close()

    def _path_of(self, pipe: _OneWayPipe, entry: int, middle: int) -> list[Message]:
        """Return the messages that lead one direction's frames from `entry`, through its queue, to netem."""
        control = control_matches(self._settings)
        return [
            tc.set_netem(pipe.netem_device, *pipe.netem, _LIMIT_FRAMES, CREATE),
            tc.set_tbf(pipe.queue_device, *pipe.tbf, CREATE),
            self._set_queue(pipe, pipe.queue_handle, pipe.tbf[2]),
            tc.add_ingress(entry),
            *(tc.add_redirect(entry, pipe.netem_device, match) for match in control),
            # A copy belongs to no socket, so TCP Small Queues cannot keep the buffer from filling.
            tc.add_redirect(entry, pipe.queue_device, copy=True),
            tc.add_ingress(middle),
            tc.add_redirect(middle, pipe.netem_device),
            iproute.set_up(pipe.queue_device),
        ]

    def _set_queue(self, pipe: _OneWayPipe, handle: int, limit: int) -> Message:
        ecn = self._settings.queue.ecn
        return tc.set_queue(pipe.queue_device, tc.TBF_CLASS, handle, self._kind, limit, ecn=ecn)

    def _tbf(self, pipe: _OneWayPipe, direction: Direction, is_limited: bool) -> tuple[float, int, int]:
        """Return the rate, the burst and the queue's limit that a direction's tbf should have."""
        if not is_limited:
            return _UNLIMITED_MBPS, _MOST_BURST_BYTES, 2**20
        frame_bytes = self._settings.queue.frame_bytes
        wanted_bytes = min(_MOST_BURST_BYTES, frame_bytes + round(direction.rate_mbps * 125_000 * tc.BURST_S))
        # Shrinking the burst empties the queue, so the burst follows the rate down only by halves.
        burst_bytes = pipe.tbf[1] if wanted_bytes <= pipe.tbf[1] < 2 * wanted_bytes else wanted_bytes
        limit = direction.buffer_bytes if self._kind == "bfifo" else buffer_packets(self._settings, direction)
        return direction.rate_mbps, burst_bytes, limit

    def _is_overfull(self, pipe: _OneWayPipe, direction: Direction) -> bool:
        """Return whether the queue is so far over its limit that draining it would hide the new rate."""
        (reply,) = self.netlink.send(tc.get_root_qdisc(pipe.queue_device))
        return tc.read_qdisc(reply).backlog_bytes > 1.5 * direction.buffer_bytes

    def _count_now(self, pipe: _OneWayPipe, netlink: Netlink, loses_frames_in_flight: bool = False) -> None:
        """Read one direction's counters, and add their changes to what `counts` will return next."""
        devices = (pipe.queue_device, pipe.netem_device)
        replies = netlink.send(*map(tc.get_root_qdisc, devices), *map(iproute.get_counters, devices))
        queue, netem = map(tc.read_qdisc, replies[:2])
        queue_before, netem_before = (pipe.counted.get(device, _NO_QDISC) for device in devices)
        not_sent = sum(map(iproute.frames_not_sent, replies[2:]))
        counts = HopCounts(pipe.rate_mbps, queue.backlog_bytes, queue.sent_bytes - queue_before.sent_bytes)
        counts.sent_packets = (queue.sent_packets - queue_before.sent_packets) % 2**32
        dropped = (queue.dropped - queue_before.dropped) % 2**32
        if pipe.is_open:
            counts.dropped_queue = dropped
            counts.dropped_emulator = not_sent - pipe.frames_not_sent
            # netem also loses control traffic, which must not make an idle link look used.
            counts.dropped_random = min(counts.sent_packets, (netem.dropped - netem_before.dropped) % 2**32)
            counts.dropped_down = netem.backlog_frames * (loses_frames_in_flight and queue.sent_packets > 0)
        else:
            counts.dropped_down = dropped
        if self._settings.queue.ecn:
            marked = tc.marked(*netlink.send(tc.get_queue(pipe.queue_device, tc.TBF_CLASS)))
            counts.marked = (marked - pipe.marked) % 2**32
            pipe.marked = marked
        pipe.counted = {pipe.queue_device: queue, pipe.netem_device: netem}
        pipe.frames_not_sent = not_sent
        if earlier := self._counts.get(pipe.hop):
            earlier.backlog_bytes = 0
            self._counts[pipe.hop] = earlier.plus(counts)
        elif counts != HopCounts(pipe.rate_mbps):
            self._counts[pipe.hop] = counts


class _NetemMedium:
    """Stands for the three veth pairs of one link."""

    def __init__(self, shaper: NetemShaper, pipes: tuple[_OneWayPipe, _OneWayPipe]) -> None:
        self._shaper = shaper
        self._pipes = pipes

    def shape(self, sender: int, phase: Phase, direction: Direction, is_limited: bool) -> None:
        self._shaper.shape(self._pipes[sender], phase, direction, is_limited)

    def set_delays(self, out_us: int, back_us: int) -> bool:
        return False

    def set_carrier(self, on: bool) -> None:
        self._shaper.netlink.send(*(iproute.set_up(pipe.netem_device, on) for pipe in self._pipes))

    def remove(self) -> None:
        self._shaper.remove(self._pipes)


def _keep_order(sysfs: Path, name: str) -> None:
    """Have each flow received on one CPU, chosen by its hash.

    Otherwise a veth queues a frame on whichever CPU sent it, and a later frame on another CPU can overtake.
    """
    mask = f"{sum(1 << core for core in os.sched_getaffinity(0)):x}"
    words = [mask[max(0, end - 8) : end] for end in range(len(mask), 0, -8)]
    # A kernel for one CPU has no such file.
    if (setting := sysfs / "devices/virtual/net" / name / "queues/rx-0/rps_cpus").exists():
        setting.write_text(",".join(words[::-1]))
