"""Drives simulator.c, which runs the relay on a simulated clock."""

import struct
import subprocess
from typing import NamedTuple

from spacenet.emulation.dataplane.counters import HopCounts
from spacenet.emulation.dataplane.relay import protocol
from spacenet.emulation.dataplane.settings import LinkSettings
from spacenet.emulation.dataplane.state import ControlTraffic, Spans

MESSAGE, SETTINGS, FRAME, REMOVAL, COUNTERS, ROUTE, STALL = range(7)
RECORD = struct.Struct("=dHHI")
START_S = 1000.0
"""The simulated clock starts here. The times of this module count from it."""
OSPF = 89


class Arrival(NamedTuple):
    time_s: float
    row: int
    frame: bytes


class Simulation:
    """Collects what happens to some links, in order of time, and then runs it."""

    def __init__(self, simulator, **settings):
        self._simulator = simulator
        self._settings = LinkSettings(control_traffic=ControlTraffic((OSPF,)), **settings)
        self._records = []
        self._add(0, MESSAGE, 0, protocol.settings_message(self._settings))
        self.counts = {}
        self.behind_s = None

    def link(self, row=1, ends=(0, 1), lifetime=0, at_s=0, **shape):
        self._add(at_s, MESSAGE, 0, protocol.link_message(self._settings, row, ends, lifetime))
        for sender in (0, 1):
            self.shape(row + sender, at_s, **shape)
        return self

    def shape(self, row, at_s, rate_mbps=10, delay_s=0, loss_share=0, buffer_bytes=1e9, is_up=True):
        s_per_byte = 8 / rate_mbps / 1e6
        serialisation = s_per_byte * self._settings.serialisation
        admits = protocol.EVERYTHING if is_up else protocol.NOTHING
        cells = (delay_s, loss_share, s_per_byte, serialisation, buffer_bytes, admits)
        self._add(at_s, SETTINGS, row, struct.pack("=6d", *cells))
        self._add(at_s, MESSAGE, 0, protocol.change_message(row))

    def timetable(self, terminal, sender, spans, opportunities_s=()):
        """Each span is its start in seconds, its rate in Mbit/s, its delay in ms and its share of loss."""
        start_s, *columns = map(list, zip(*spans, strict=True))
        times = ([START_S + time_s for time_s in column] for column in (start_s, opportunities_s))
        for message in protocol.timetable_messages(
            terminal, sender, Spans(next(times), *columns, next(times))
        ):
            self._add(0, MESSAGE, 0, message)

    def send(self, at_s, frame, row=1):
        # A read of no bytes would mean that the device is gone.
        if frame:
            self._add(at_s, FRAME, row, frame)

    def route(self, row, next_row):
        """Have the node at the end of one direction forward all that it gets to another."""
        self._add(0, ROUTE, row, struct.pack("=H", next_row))

    def stall(self, at_s, for_s):
        self._add(at_s, STALL, 0, struct.pack("=d", for_s))

    def remove(self, at_s, row=1):
        self._add(at_s, REMOVAL, row, b"")

    def run(self):
        """Return the frames that arrive, and put each row's counters in `counts`."""
        records = b"".join(record for _, record in sorted(self._records, key=lambda timed: timed[0]))
        done = subprocess.run([self._simulator], input=records, capture_output=True, timeout=60)
        assert (done.returncode, done.stderr.decode()) == (0, "")
        arrivals = []
        offset = 0
        while offset < len(done.stdout):
            time_s, kind, row, length = RECORD.unpack_from(done.stdout, offset)
            offset += RECORD.size + length
            body = done.stdout[offset - length : offset]
            if kind == FRAME:
                arrivals.append(Arrival(time_s - START_S, row, body))
            elif kind == STALL:
                (self.behind_s,) = struct.unpack("=d", body)
            else:
                self.counts[row] = HopCounts(0, *map(int, memoryview(body).cast("d")))
        return arrivals

    def _add(self, at_s, kind, row, body):
        self._records.append((at_s, RECORD.pack(START_S + at_s, kind, row, len(body)) + body))
