"""The output of iputils' `ping -D`, in any language."""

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
    """One invocation of ping. A file may hold several."""

    host: str = ""
    replies: list[tuple[float, int, float]] = field(default_factory=list)
    """When each was sent, its sequence number, and its round trip."""
    last_named: int | None = None
    """The last probe that ping says it sent, if that is after the last reply."""

    def probes(self, source: str) -> tuple[Floats, Floats]:
        sent_s, sequence, rtt_ms = np.array(sorted(self.replies)).T
        numbers = count_probes(sent_s, sequence.astype(np.int64))
        # Without the header, the file may be the middle of a longer one.
        before = max(int(sequence[0]) - 1, 0) if self.host else 0
        after = 0 if self.last_named is None else (self.last_named - int(sequence[-1])) % WRAP
        after = after if after < WRAP - 1000 else 0  # Otherwise it names a probe before the last reply.
        every_s, places = with_lost_probes(sent_s, numbers, source, before, after)
        return every_s, np.where(places < 0, np.nan, rtt_ms[places])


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
    run, damaged = _PingRun(), []
    for number, line in filled_lines(_COLOUR.sub("", text)):
        if reply := _REPLY.search(line):
            # The stamp is the time of printing. A duplicate's would date its probe twice.
            printed_s, rtt_ms = (float(reply[group].replace(",", ".")) for group in (1, 3))
            if "DUP!" not in line:
                run.replies.append((printed_s - rtt_ms / 1000, int(reply[2]), rtt_ms))
                run.last_named = None
        elif unanswered := _UNANSWERED.search(line):
            run.last_named = int(unanswered[1])
        elif totals := _TOTALS.match(line):
            run.last_named = int(totals[1]) % WRAP
        elif "icmp_" in line:
            damaged.append(number)
        if header := _HEADER.search(line):
            yield run
            run = _PingRun(header[1])
    yield run
    if damaged:
        notes.append(
            f"{source}: skipped replies that are incomplete: {len(damaged):,}, first on line {damaged[0]}"
        )
