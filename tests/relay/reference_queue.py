"""An oracle for CoDel and FQ-CoDel, written from RFC 8289 and RFC 8290. It shares nothing with the relay."""

import math
from collections import defaultdict, deque
from typing import NamedTuple

TARGET_S, INTERVAL_S, QUANTUM_BYTES = 0.005, 0.1, 1514


class Packet(NamedTuple):
    sent_s: float
    number: int
    size: int
    flow: int
    is_ecn_capable: bool


class Flow:
    def __init__(self):
        self.packets = deque()
        self.credits = 0
        self.above_since_s = None
        self.is_dropping = False
        self.next_drop_s = -math.inf
        self.drops = self.drops_at_entry = 0


class ReferenceQueue:
    """With a single flow, FQ-CoDel is CoDel."""

    def __init__(self, marks):
        self._marks = marks
        self._flows = defaultdict(Flow)
        self._new, self._old = [], []
        self._bytes = 0
        self.marked = set()

    def enqueue(self, packet):
        flow = self._flows[packet.flow]
        flow.packets.append(packet)
        self._bytes += packet.size
        if flow not in self._new + self._old:
            flow.credits = QUANTUM_BYTES
            self._new.append(flow)

    def dequeue(self, now_s):
        while flows := self._new or self._old:
            flow = flows[0]
            if flow.credits <= 0:
                flow.credits += QUANTUM_BYTES
                self._old.append(flows.pop(0))
            elif packet := self._codel(flow, now_s):
                flow.credits -= packet.size
                return packet
            elif flows is self._new:
                self._old.append(flows.pop(0))
            else:
                flows.pop(0)
        return None

    def _pop(self, flow, now_s):
        """Return the head packet, and whether the queue has stood above the target for an interval."""
        packet = flow.packets.popleft() if flow.packets else None
        self._bytes -= packet.size if packet else 0
        if not packet or now_s - packet.sent_s < TARGET_S or self._bytes <= QUANTUM_BYTES:
            flow.above_since_s = None
        elif flow.above_since_s is None:
            flow.above_since_s = now_s
        return packet, flow.above_since_s is not None and now_s >= flow.above_since_s + INTERVAL_S

    def _strike(self, flow, packet, now_s):
        """Mark the packet and return it, or drop it and return the next, as `_pop` does."""
        if self._marks and packet.is_ecn_capable:
            self.marked.add(packet.number)
            return packet, True
        return self._pop(flow, now_s)

    def _codel(self, flow, now_s):
        packet, is_standing = self._pop(flow, now_s)
        if is_standing and not flow.is_dropping:
            packet, _ = self._strike(flow, packet, now_s)
            last_time = flow.drops - flow.drops_at_entry
            is_recent = now_s - flow.next_drop_s < 16 * INTERVAL_S
            flow.drops = flow.drops_at_entry = last_time if last_time > 1 and is_recent else 1
            flow.next_drop_s = now_s + INTERVAL_S / math.sqrt(flow.drops)
            flow.is_dropping = True
            return packet
        while is_standing and now_s >= flow.next_drop_s and packet.number not in self.marked:
            flow.drops += 1
            packet, is_standing = self._strike(flow, packet, now_s)
            if is_standing:
                flow.next_drop_s += INTERVAL_S / math.sqrt(flow.drops)
        flow.is_dropping = is_standing
        return packet


def carry(packets, s_per_byte, marks):
    """Return the time of the last bit, the number and the mark of each packet that crosses a link."""
    queue = ReferenceQueue(marks)
    coming = deque(packets)
    arrivals = []
    now_s = 0.0
    while True:
        while coming and coming[0].sent_s < now_s:
            queue.enqueue(coming.popleft())
        if packet := queue.dequeue(now_s):
            now_s += packet.size * s_per_byte
            arrivals.append((now_s, packet.number, packet.number in queue.marked))
        elif coming:
            now_s = coming[0].sent_s
            queue.enqueue(coming.popleft())
        else:
            return arrivals
