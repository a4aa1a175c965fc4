"""The relay reads each frame from a TAP device, queues it, and writes it to the far end when it is due.

It runs as a script with the standard library alone, to be small and to start at once. The controller sends
it pairs of devices over a socket. Settings and counters are in a table of doubles that both have mapped.

Queues run on the times at which frames were due, not on those at which the relay got to them. So its own
lateness neither adds up along a path nor leaves queues at hops that are not the bottleneck.
"""

import contextlib
import gc
import json
import marshal
import mmap
import os
import select
import socket
import sys
from bisect import bisect_left, bisect_right
from collections import defaultdict, deque
from heapq import heappop, heappush
from itertools import count
from math import inf
from random import random
from time import monotonic
from typing import Any

TABLE_BYTES = 2**25
BEHIND_S = 0
"""The table's first row holds only the time that the relay spent overdue. Each direction then has a row."""
ROW = 12
DELAY_S, LOSS_SHARE, S_PER_BYTE, BUFFER_BYTES, ADMITS = range(5)
BACKLOG_BYTES, SENT_BYTES, SENT_PACKETS, QUEUE_DROPS, RANDOM_DROPS, DOWN_DROPS, OUR_DROPS = range(5, ROW)
NOTHING, CONTROL, EVERYTHING = range(3)
"""These are the values of ADMITS, which says what frames a direction carries."""
LINK, CHANGE, TIMETABLE = range(3)
"""A message brings a new link, news that settings have changed much, or more of a terminal's timetable."""
SPANS_A_MESSAGE = 1000
_MESSAGE_BYTES = 50 * SPANS_A_MESSAGE
_TIMETABLE_KEPT_S = 20.0
"""The past of a timetable is kept for this long, which is far longer than the relay is ever behind."""

# A frame is a virtio header (10 bytes), Ethernet's (14), then IP's.
_VIRTIO_BYTES = 10
_GSO_UDP = 5
"""The virtio header's second byte is the GSO type. It has this value for UDP, and 0 for a single packet."""
_FRAME_BYTES = 65536 + 64
_RECEIVER = slice(10, 16)
_TYPE, _IPV4, _IPV6 = 22, 0x08, 0x86
"""These are the offset of the first byte of the EtherType, and that byte's value for IPv4 and for IPv6."""
_PROTOCOL, _NEXT_HEADER = 24 + 9, 24 + 6
_IDENTITY = [slice(24 + 44, 24 + 64) if kind == _IPV6 else slice(24 + 24, 24 + 44) for kind in range(256)]
"""For each type, these bytes tell packets apart, and are left alone by forwarding and by an echo's reply."""

_WRITES_A_PASS, _READS_A_PASS = 64, 512
_MOST_OVERSLEEP_S = 0.0002
_LONGEST_SLEEP_S = 0.01
"""The relay wakes at least this often, so that a stall shows even while no frame is due."""
_OVERDUE_S = 0.002
_SHED_AFTER_S, _SHED_PAST_FRAMES = 0.05, 256
_BRIEF_WAIT_S = 0.00005
"""A frame with less to wait skips the queue, as do those that an equally fast link has just spaced out."""
_PAST_EDGE_S = 1e-7
"""This is added to the end of a hold, so that rounding does not put that time back inside the hold."""
_CREDIT_S = 0.002
"""A link may make up for this much idle time, as tc's shapers do: senders wake late, and then send bursts."""
_LARGEST_GSO_PACKET_IN_BUFFERS = 4
"""An empty buffer takes a GSO packet larger than itself, whose segments would really have come one by one."""


class Relay:
    """Carries the frames of all links."""

    def __init__(self, control: socket.socket, table: "memoryview[float]", settings: dict[str, Any]) -> None:
        self.drops_front, self.buffer_packets = _buffer_rules(settings["queue"])
        self._terminal_buffer_rules = _buffer_rules(settings["terminal_queue"])
        self.frame_bytes: int = settings["frame_bytes"]
        # Control traffic is known by an IP protocol or by an Ethernet address.
        control_traffic = settings["control_traffic"]
        self._protocols = control_traffic["ip_protocols"]
        self._receivers = [bytes.fromhex(text.replace(":", "")) for text in control_traffic["link_addresses"]]
        self.flying: list[tuple[float, int, _Transmitter, bytes]] = []
        """This heap holds the frames in flight by time of arrival. An empty one means: serve a queue."""
        self.order = count()
        self.stall_s = self.stall_felt_until_s = 0.0
        self._control = control
        self._table = table
        self._epoll = select.epoll()
        self._epoll.register(control, select.EPOLLIN)
        self._by_device: dict[int, _Transmitter] = {}
        self._by_row: dict[int, _Transmitter] = {}
        self._beams: dict[tuple[int, int], _Beam] = defaultdict(_Beam)
        self._oversleep_s = self._last_pass_s = 0.0

    def run(self) -> None:
        """Carry frames until the controller closes its socket."""
        control, epoll = self._control.fileno(), self._epoll
        while True:
            written = self._write_due()
            if not written and not self._wait():
                continue
            for device, _ in epoll.poll(0, 256):
                if device != control:
                    self._read(device, written)
                elif not self._handle_message():
                    return

    def _wait(self) -> bool:
        """Sleep until there is something to read or a frame is about due, and return whether to read."""
        # A sleeping core wakes late, by an amount that depends on the machine. So sleep that much less than
        # is needed, following the median of the oversleeps, and poll through any remainder.
        now_s = monotonic()
        wake_s = min(now_s + _LONGEST_SLEEP_S, self.flying[0][0] - self._oversleep_s if self.flying else inf)
        if wake_s <= now_s:
            return True
        # epoll counts its time-out in milliseconds, select in microseconds.
        is_readable = bool(select.select([self._epoll], [], [], wake_s - now_s)[0])
        if (now_s := monotonic()) - wake_s > _OVERDUE_S:
            self._note_stall(now_s, wake_s)
        if not is_readable and self.flying:
            is_late = now_s - wake_s > self._oversleep_s
            self._oversleep_s = min(_MOST_OVERSLEEP_S, self._oversleep_s + (2e-6 if is_late else -2e-6))
        return is_readable

    def _write_due(self) -> dict[bytes, float]:
        """Deliver the frames that are due, and return the time at which each was due, by its identity."""
        flying, now_s = self.flying, monotonic()
        written: dict[bytes, float] = {}
        if flying and now_s - flying[0][0] > _OVERDUE_S:
            self._note_stall(now_s, flying[0][0])
        self._last_pass_s = now_s
        for _ in range(_WRITES_A_PASS):
            # A queue is served only once the frames that were due before have had the chance to join it.
            if not flying or flying[0][0] > now_s or (written and not flying[0][3]):
                break
            due_s, _, transmitter, frame = heappop(flying)
            if not frame:
                transmitter.remind(due_s)
                continue
            written[frame[_IDENTITY[frame[_TYPE]]]] = due_s
            try:
                os.write(transmitter.far_end, frame)
            except OSError:  # The far end is down or gone.
                if not self._is_control(frame):
                    transmitter.row[DOWN_DROPS] += _on_the_wire(frame)[1]
        return written

    def _note_stall(self, now_s: float, due_s: float) -> None:
        """Record that the relay got to something late, and for how long the queues will show that."""
        self._table[BEHIND_S] += now_s - max(due_s, self._last_pass_s)
        self._last_pass_s, late_s = now_s, now_s - due_s
        self.stall_s = max(late_s, self.stall_s) if now_s < self.stall_felt_until_s else late_s
        # The senders answer what was held up with a burst, which takes them about as long again.
        self.stall_felt_until_s = max(self.stall_felt_until_s, now_s + 2 * late_s)

    def _read(self, device: int, written: dict[bytes, float]) -> None:
        """Read the frames that a node has sent on a device, and pass them to the link's transmitter."""
        transmitter, flying = self._by_device.get(device), self.flying
        if transmitter is None:
            return
        behind = len(flying) > _SHED_PAST_FRAMES and monotonic() - flying[0][0] > _SHED_AFTER_S
        for _ in range(_READS_A_PASS):
            try:
                frame = os.read(device, _FRAME_BYTES)
            except BlockingIOError:
                return
            except OSError:
                self._drop_link(device, transmitter.far_end)
                return
            # A node forwards a frame inside the write that delivers it. So a forwarded frame counts as sent
            # at the time when that write was due.
            sent_s = written.get(frame[_IDENTITY[frame[_TYPE]]])
            # The usual frame, IPv4 to one receiver, is spared a call.
            is_usual = frame[_TYPE] == _IPV4 and not frame[_VIRTIO_BYTES] & 1
            if frame[_PROTOCOL] in self._protocols if is_usual else self._is_control(frame):
                transmitter.send_control(frame, sent_s or monotonic())
            elif behind and sent_s is None:
                # A relay that is short of CPU refuses new data. That bounds the backlog, and the routing
                # protocol still gets through.
                transmitter.row[OUR_DROPS] += _on_the_wire(frame)[1]
            else:
                transmitter.offer(frame, sent_s or monotonic())

    def _is_control(self, frame: bytes) -> bool:
        if frame[_TYPE] == _IPV4 and frame[_PROTOCOL] in self._protocols:
            return True
        if frame[_TYPE] == _IPV6 and frame[_NEXT_HEADER] in self._protocols:
            return True
        return frame[_RECEIVER] in self._receivers

    def _handle_message(self) -> bool:
        """Act on one message from the controller. Return False if the controller has closed its socket."""
        message, devices, _, _ = socket.recv_fds(self._control, _MESSAGE_BYTES, 2)
        if not message:
            return False
        kind, key, details = marshal.loads(message)
        if kind == LINK:
            self._add_link(key, devices, details)
        elif kind == TIMETABLE:
            self._beams[key].extend(*details)
        elif transmitter := self._by_row.get(key):
            transmitter.adapt(monotonic())
        return True

    def _add_link(self, first_row: int, devices: list[int], terminal: int | None) -> None:
        """Start to carry a link. `terminal` is the node at its second end, if that has a timetable."""
        for sender, (device, far_end) in enumerate((devices, devices[::-1])):
            row = self._table[(first_row + sender) * ROW : (first_row + sender + 1) * ROW]
            if terminal is not None:
                beam = self._beams[terminal, sender]
                transmitter: _Transmitter = _TimedTransmitter(
                    self, row, far_end, beam, sender, *self._terminal_buffer_rules
                )
            else:
                transmitter = _Transmitter(self, row, far_end)
            self._by_device[device] = self._by_row[first_row + sender] = transmitter
            self._epoll.register(device, select.EPOLLIN)

    def _drop_link(self, *devices: int) -> None:
        for device in devices:
            self._epoll.unregister(device)
            # The file descriptor will be used again, so the frames in flight must not be written to it.
            self._by_device.pop(device).far_end = -1
            os.close(device)


class _Transmitter:
    """Carries one direction of a link. A frame leaves as its turn begins, so serialisation adds no delay."""

    def __init__(self, relay: Relay, row: "memoryview[float]", far_end: int) -> None:
        self.row = row
        self.far_end = far_end
        self._relay = relay
        self._drops_front = relay.drops_front
        self._buffer_packets = relay.buffer_packets
        self._waiting: deque[tuple[bytes, int, int]] = deque()
        """The queue holds each frame with its size on the wire, in bytes and in packets."""
        self._waiting_packets = 0
        self._free_s = 0.0
        """At this time the link has finished with the last frame, and the next may begin."""
        self._s_per_byte = self._reminder_s = 0.0
        self._last_due_s = self._last_control_due_s = 0.0

    def send_control(self, frame: bytes, sent_s: float) -> None:
        """Send a frame past the queue and the rate limit. It still has the link's delay and loss."""
        row, relay = self.row, self._relay
        if row[ADMITS] != NOTHING and random() >= row[LOSS_SHARE]:
            self._last_control_due_s = due_s = max(self._last_control_due_s, sent_s + row[DELAY_S])
            heappush(relay.flying, (due_s, next(relay.order), self, frame))

    def offer(self, frame: bytes, sent_s: float) -> None:
        """Send, queue or drop a frame of data."""
        size, packets = _on_the_wire(frame) if frame[1] else (len(frame) - _VIRTIO_BYTES, 1)
        if self._waiting:
            self._serve(sent_s)
        if self.row[ADMITS] != EVERYTHING:
            self.row[DOWN_DROPS] += packets
        elif size > self.row[BUFFER_BYTES] * _LARGEST_GSO_PACKET_IN_BUFFERS:
            self.row[QUEUE_DROPS] += packets
        elif self._waiting or self._free_s > sent_s + _BRIEF_WAIT_S:
            self._enqueue(frame, size, packets)
        else:
            if sent_s - _CREDIT_S > self._free_s:
                self._free_s = sent_s - _CREDIT_S
            self._send(frame, size, packets, max(sent_s, self._free_s))

    def remind(self, due_s: float) -> None:
        """Serve the queue, unless a later reminder has replaced the one that has fallen due."""
        if due_s == self._reminder_s:
            self._serve(due_s)
            self._set_reminder()

    def adapt(self, now_s: float) -> None:
        """Make new settings hold for the frame that is being sent, and for those that wait."""
        row = self.row
        if self._free_s > now_s and self._s_per_byte:
            left_bytes = min((self._free_s - now_s) / self._s_per_byte, self._relay.frame_bytes)
            self._free_s, self._s_per_byte = now_s + left_bytes * row[S_PER_BYTE], row[S_PER_BYTE]
        self._serve(now_s)
        is_open = row[ADMITS] == EVERYTHING
        while self._waiting and (not is_open or self._is_overfull()):
            self._drop(QUEUE_DROPS if is_open else DOWN_DROPS)
        self._set_reminder()

    def _enqueue(self, frame: bytes, size: int, packets: int) -> None:
        self._waiting.append((frame, size, packets))
        self._waiting_packets += packets
        self.row[BACKLOG_BYTES] += size
        while len(self._waiting) > 1 and self._is_overfull():
            self._drop(self._cause_of_overflow())
        if not self._reminder_s:
            self._set_reminder()

    def _is_overfull(self) -> bool:
        if self._buffer_packets:
            return self._waiting_packets > self._buffer_packets
        return self.row[BACKLOG_BYTES] > self.row[BUFFER_BYTES]

    def _cause_of_overflow(self) -> int:
        """Return the counter for a drop from a full queue.

        The relay takes the blame just after a stall that was long enough to fill a good part of the buffer.
        """
        relay, buffer_s = self._relay, self.row[BUFFER_BYTES] * self.row[S_PER_BYTE]
        is_from_stall = relay.stall_s > buffer_s / 4 and monotonic() < relay.stall_felt_until_s
        return OUR_DROPS if is_from_stall else QUEUE_DROPS

    def _drop(self, cause: int) -> None:
        _, size, packets = self._waiting.popleft() if self._drops_front else self._waiting.pop()
        self._waiting_packets -= packets
        self.row[BACKLOG_BYTES] -= size
        self.row[cause] += packets

    def _set_reminder(self) -> None:
        """Have the queue served when its first frame is to arrive. Nothing need be done for it earlier."""
        self._reminder_s = self._free_s + self.row[DELAY_S] if self._waiting else 0.0
        if self._waiting:
            heappush(self._relay.flying, (self._reminder_s, next(self._relay.order), self, b""))

    def _serve(self, until_s: float) -> None:
        """Send the queued frames whose turn has begun by this time."""
        while self._waiting and self._free_s <= until_s:
            frame, size, packets = self._waiting.popleft()
            self._waiting_packets -= packets
            self.row[BACKLOG_BYTES] -= size
            self._send(frame, size, packets, self._free_s)

    def _send(self, frame: bytes, size: int, packets: int, leaves_s: float) -> None:
        row, relay = self.row, self._relay
        due_s = leaves_s + row[DELAY_S]
        self._s_per_byte = row[S_PER_BYTE]
        self._free_s += size * self._s_per_byte
        row[SENT_BYTES] += size
        row[SENT_PACKETS] += packets
        if row[LOSS_SHARE] and random() < row[LOSS_SHARE]:
            row[RANDOM_DROPS] += packets
            return
        # A shrinking delay must not let a frame overtake the one before it.
        if due_s > self._last_due_s:
            self._last_due_s = due_s
        heappush(relay.flying, (self._last_due_s, next(relay.order), self, frame))


class _Beam:
    """Holds the timetable of one direction of a terminal, and the link that now has the terminal's queue."""

    def __init__(self) -> None:
        self.start_s, self.s_per_byte, self.delay_s, self.loss_share = [-inf], [0.0], [0.0], [0.0]
        """These lists have an entry for each span of the timetable.

        `s_per_byte` is infinite in a hold, when no frame may leave, and 0 where the link's own rate applies.
        """
        self.opportunities_s: list[float] = []
        self.owner: _TimedTransmitter | None = None

    def extend(self, *columns: list[float]) -> None:
        """Add spans and transmit opportunities to the timetable, and drop those that are long past."""
        start_s, rate_mbps, delay_ms, loss_share, opportunities_s = columns
        self.start_s += start_s
        self.s_per_byte += [
            1 / (125_000 * mbps) if mbps > 0 else inf if mbps == 0 else 0.0 for mbps in rate_mbps
        ]
        self.delay_s += [span_delay_ms / 1000 for span_delay_ms in delay_ms]
        self.loss_share += loss_share
        self.opportunities_s += opportunities_s
        past_s = monotonic() - _TIMETABLE_KEPT_S
        past = self.span(past_s)
        del self.start_s[:past], self.s_per_byte[:past], self.delay_s[:past], self.loss_share[:past]
        del self.opportunities_s[: bisect_left(self.opportunities_s, past_s)]

    def span(self, at_s: float) -> int:
        """Return the index of the span that holds at this time."""
        return bisect_right(self.start_s, at_s, 1) - 1

    def free_s(self, from_s: float, size: float, own_s_per_byte: float) -> float:
        """Return when the next frame may begin, if `size` bytes begin at `from_s`. It is never in a hold."""
        start_s, last = self.start_s, len(self.start_s) - 1
        for span in range(self.span(from_s), last + 1):
            s_per_byte, end_s = (
                self.s_per_byte[span] or own_s_per_byte,
                start_s[span + 1] if span < last else inf,
            )
            if s_per_byte != inf:
                if from_s + size * s_per_byte < end_s:
                    return from_s + size * s_per_byte
                size -= (end_s - from_s) / s_per_byte if s_per_byte else 0
            from_s = end_s if span < last else from_s
        return from_s


class _TimedTransmitter(_Transmitter):
    """Carries one direction of a terminal's link, by the terminal's timetable.

    A terminal has one queue in each direction. At a handover the new link takes the queue over, with the
    frames that have not left yet, so that the terminal neither has two links' capacity for a moment nor
    reorders its frames.
    """

    def __init__(
        self,
        relay: Relay,
        row: "memoryview[float]",
        far_end: int,
        beam: _Beam,
        sender: int,
        drops_front: bool,
        packets: int,
    ) -> None:
        super().__init__(relay, row, far_end)
        self._beam = beam
        self._drops_front = drops_front
        self._buffer_packets = packets
        self._is_downlink = sender == 0
        """A timetable's times are those at the terminal, so the satellite keeps it one link's delay early."""
        self._opened_s = -inf
        self._receiver = b""
        self._offered = 0
        """This counts the frames offered since this link took the queue over."""

    def offer(self, frame: bytes, sent_s: float) -> None:
        if self.row[ADMITS] != EVERYTHING:
            super().offer(frame, sent_s)
        elif frame[_RECEIVER.start] & 1:  # Multicast is meant for this link alone.
            self.send_control(frame, sent_s)
        elif (owner := self._beam.owner) is self or self._takes_over(owner, frame):
            self._offered += 1
            self._admit(frame, sent_s)
        elif owner:
            owner._admit_straggler(frame, sent_s)

    def adapt(self, now_s: float) -> None:
        self._note_phase(now_s)
        super().adapt(now_s)

    def _note_phase(self, now_s: float) -> None:
        if self.row[ADMITS] != EVERYTHING:
            self._opened_s = -inf
        elif self._opened_s == -inf:
            self._opened_s = now_s

    def _admit(self, frame: bytes, sent_s: float) -> None:
        if self._waiting:
            self._serve(sent_s)
        at_s = sent_s + self._is_downlink * self.row[DELAY_S]
        if not self._waiting and (held_s := self._beam.free_s(at_s, 0, 0) - at_s):
            self._free_s = max(self._free_s, sent_s + held_s + _PAST_EDGE_S)
        super().offer(frame, sent_s)

    def _admit_straggler(self, frame: bytes, sent_s: float) -> None:
        """Queue a frame that came by the old link ahead of those that came by this one, which are younger."""
        self._admit(frame := self._readdressed(frame), sent_s)
        if self._waiting and self._waiting[-1][0] is frame:
            last = self._waiting.pop()
            self._waiting.insert(max(0, len(self._waiting) - self._offered), last)

    def _takes_over(self, old: "_TimedTransmitter | None", frame: bytes) -> bool:
        """Take the terminal's queue, unless the link that has it came up later. Return whether this did."""
        self._note_phase(now_s := monotonic())
        if old and old._opened_s > self._opened_s:
            return False
        self._beam.owner, self._receiver, self._offered = self, frame[_RECEIVER], 0
        if old:
            self._waiting = deque(
                (self._readdressed(queued), size, packets) for queued, size, packets in old._waiting
            )
            self._waiting_packets, self._free_s = old._waiting_packets, old._free_s
            self._last_due_s = old._last_due_s
            backlog_bytes = sum(size for _, size, _ in self._waiting)
            self.row[BACKLOG_BYTES] += backlog_bytes
            old.row[BACKLOG_BYTES] -= backlog_bytes
            old._waiting, old._waiting_packets = deque(), 0
            flying, left_by_s = self._relay.flying, now_s + old.row[DELAY_S] + _BRIEF_WAIT_S
            for place, (due_s, order, transmitter, waiting) in enumerate(flying):
                if transmitter is old and waiting and due_s > left_by_s:
                    flying[place] = (due_s, order, self, self._readdressed(waiting))
            self._set_reminder()
        return True

    def _readdressed(self, frame: bytes) -> bytes:
        """Return the frame with the Ethernet address of this link's far end as its destination."""
        if frame[_RECEIVER] == self._receiver:
            return frame
        return frame[: _RECEIVER.start] + self._receiver + frame[_RECEIVER.stop :]

    def _send(self, frame: bytes, size: int, packets: int, leaves_s: float) -> None:
        row, beam, opportunities_s = self.row, self._beam, self._beam.opportunities_s
        early_s = self._is_downlink * row[DELAY_S]
        span = beam.span(leaves_s + early_s)
        opportunity = bisect_left(opportunities_s, leaves_s + early_s)
        self._free_s = beam.free_s(self._free_s + early_s, size, row[S_PER_BYTE]) - early_s
        row[SENT_BYTES] += size
        row[SENT_PACKETS] += packets
        if random() >= (1 - row[LOSS_SHARE]) * (1 - beam.loss_share[span]):
            row[RANDOM_DROPS] += packets
            return
        due_s = (
            (opportunities_s[opportunity] - early_s if opportunity < len(opportunities_s) else leaves_s)
            + beam.delay_s[span]
            + row[DELAY_S]
        )
        if due_s > self._last_due_s:
            self._last_due_s = due_s
        heappush(self._relay.flying, (self._last_due_s, next(self._relay.order), self, frame))


def _on_the_wire(frame: bytes) -> tuple[int, int]:
    """Return the bytes and the packets that a frame would be on a real wire.

    A GSO packet stands for many segments or datagrams, each with headers of its own.
    """
    size = len(frame) - _VIRTIO_BYTES
    if not frame[1]:
        return size, 1
    segment_bytes, start = memoryview(frame)[4:8].cast("H")
    header_bytes = start + (8 if frame[1] == _GSO_UDP else 4 * (frame[_VIRTIO_BYTES + start + 12] >> 4))
    packets = -((header_bytes - size) // segment_bytes)
    return size + (packets - 1) * header_bytes, packets


def _buffer_rules(queue: dict[str, Any]) -> tuple[bool, int]:
    """Return whether a queue drops from its front, and its size in packets, or 0 if it counts bytes."""
    return queue["discipline"] == "drop-front", queue["size_packets"] or 0


def main() -> None:
    control, table = map(int, sys.argv[1:3])
    settings = json.loads(sys.argv[3])
    # Without real-time priority (some containers forbid it) delays jitter under load, and the run says so.
    with contextlib.suppress(PermissionError):
        os.sched_setscheduler(0, os.SCHED_FIFO, os.sched_param(10))
    gc.disable()
    Relay(socket.socket(fileno=control), memoryview(mmap.mmap(table, TABLE_BYTES)).cast("d"), settings).run()


if __name__ == "__main__":
    main()
