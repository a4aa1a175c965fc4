"""This module reads the output of iputils' `ping -D`, in any language."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from spacenet.common.arrays import Floats
from spacenet.errors import InputError
from spacenet.readers.files.text import excerpt, filled_lines
from spacenet.readers.recordings.recording import LinkRecording
from spacenet.readers.recordings.sequence import WRAP, count_probes, with_lost_probes

SIGNATURE = re.compile(r"icmp_[sr]eq=\d|^\W*PING \S+ ?\(|^Reply from \S+ bytes=", re.MULTILINE)
_HEADER = re.compile(r"PING ([^\s(]+) ?\(")
_REPLY = re.compile(
    r"\[(\d{1,11}[.,]\d+)\] .{0,400}?icmp_[sr]eq=(\d{1,9}) (?:\w+=\d+ ){1,2}\w+ ?[=<] "
    r"?(\d{1,9}(?:[.,]\d+)?) ?[^\W\d]"
)
_UNANSWERED = re.compile(r"icmp_[sr]eq=(\d{1,9})(?!\d| (?:ident|ttl)=)")
_COLOUR = re.compile(r"\x1b\[[\d;]*m")
_TOTALS = re.compile(r"(\d{1,9}) [^\d,]+, \d+ [^\d,]+,.*%")


@dataclass
class _PingRun:
    """This holds the output of one invocation of ping. A file may hold several."""

    host: str = ""
    replies: list[tuple[float, int, float]] = field(default_factory=list)
    """Each reply has the Unix time at which its probe was sent, its sequence number, and its RTT in ms."""
    last_sent: int | None = None
    """This is the number of the last probe that ping says it sent, if it says so after the last reply."""

    def probes(self, source: str) -> tuple[Floats, Floats]:
        """Return the send time in seconds and the RTT in ms of every probe. A lost probe's RTT is NaN."""
        sent_s, sequence, rtt_ms = np.array(sorted(self.replies)).T
        numbers = count_probes(sent_s, sequence.astype(np.int64))
        # Without the header, the file may be the middle of a longer one.
        lost_before = max(int(sequence[0]) - 1, 0) if self.host else 0
        lost_after = 0 if self.last_sent is None else (self.last_sent - int(sequence[-1])) % WRAP
        # A count close to a whole wrap means that ping named a probe from before the last reply.
        lost_after = lost_after if lost_after < WRAP - 1000 else 0
        all_sent_s, reply_indices = with_lost_probes(sent_s, numbers, source, lost_before, lost_after)
        return all_sent_s, np.where(reply_indices < 0, np.nan, rtt_ms[reply_indices])


def read_ping(text: str, source: str, notes: list[str]) -> LinkRecording:
    runs = [run for run in _runs(text, source, notes) if run.replies]
    if not runs:
        if re.search(r"(?i)ttl=\d", text):
            raise InputError(
                f"{source}: is ping's output, but has no reply with both a timestamp and a round trip. "
                "Record it again with -D, as in: ping -D -i 0.01 -w 600 HOST"
            )
        raise InputError(f"{source}: is ping's output, but no probe was answered. Ping a host that replies.")
    if len(hosts := sorted({run.host for run in runs} - {""})) > 1:
        raise InputError(
            f"{source}: holds pings to both {excerpt(hosts[0])} and {excerpt(hosts[1])}. Give those "
            "to one host."
        )
    sent_s, rtt_ms = np.concatenate([run.probes(source) for run in runs], axis=1)
    return LinkRecording(source, sent_s, rtt_ms=rtt_ms, shows_losses=True)


def _runs(text: str, source: str, notes: list[str]) -> Iterator[_PingRun]:
    run = _PingRun()
    damaged_lines = []
    for number, line in filled_lines(_COLOUR.sub("", text)):
        if reply := _REPLY.search(line):
            # The timestamp is the time of printing. A duplicate reply would give its probe a second send
            # time.
            printed_s, rtt_ms = (float(reply[group].replace(",", ".")) for group in (1, 3))
            if "DUP!" not in line:
                run.replies.append((printed_s - rtt_ms / 1000, int(reply[2]), rtt_ms))
                run.last_sent = None
        elif unanswered := _UNANSWERED.search(line):
            run.last_sent = int(unanswered[1])
        elif totals := _TOTALS.match(line):
            run.last_sent = int(totals[1]) % WRAP
        elif "icmp_" in line:
            damaged_lines.append(number)
        if header := _HEADER.search(line):
            yield run
            run = _PingRun(header[1])
    yield run
    if damaged_lines:
        notes.append(
            f"{source}: skipped replies that are incomplete: {len(damaged_lines):,}, "
            f"first on line {damaged_lines[0]}"
        )
