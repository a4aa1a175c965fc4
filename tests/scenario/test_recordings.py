"""These tests read recordings of real links, in every supported format."""

import gzip
import json

import numpy as np
import pytest

from spacenet.errors import InputError
from spacenet.readers.recordings.reading import read_recording
from tests.support import shared

START_S = 1_734_544_800


@pytest.fixture
def read(tmp_path):
    def read(text, name="trace", notes=None):
        (tmp_path / name).write_bytes(text if isinstance(text, bytes) else text.encode())
        return read_recording(tmp_path / name, [] if notes is None else notes)

    return read


def ping_text(numbers, interval_s=0.01, sent=None, rtt_ms=lambda number: 20 + number % 7, start_s=START_S):
    """Return the output of iputils' `ping -D`, which prints and timestamps each reply when it arrives."""
    replies = sorted((start_s + (n - 1) * interval_s + rtt_ms(n) / 1000, n) for n in numbers)
    lines = ["PING 192.0.2.1 (192.0.2.1) 56(84) bytes of data."]
    lines += [
        f"[{at_s:.6f}] 64 bytes from 192.0.2.1: icmp_seq={n % 65536} ttl=63 time={rtt_ms(n):.1f} ms"
        for at_s, n in replies
    ]
    if sent:
        lines += ["", f"{sent} packets transmitted, {len(replies)} received, 1% packet loss, time 1000ms"]
    return "\n".join(lines) + "\n"


def irtt_text(lost=(), offset_ms=0, count=20):
    trips = [
        {
            "seqno": n,
            "lost": dict(lost).get(n, "false"),
            "timestamps": {"client": {"send": {"wall": START_S * 10**9 + n * 10**8}}},
            "delay": {}
            if n in dict(lost)
            else {"rtt": 30 * 10**6, "send": (18 + offset_ms) * 10**6, "receive": (12 - offset_ms) * 10**6},
        }
        for n in range(count)
    ]
    return json.dumps({"version": {"irtt": "0.9.1"}, "stats": {}, "round_trips": trips}, indent=4)


def table(header, row, count=20):
    return "\n".join([header, *(row(n) for n in range(count))]) + "\n"


def test_ping_dates_each_probe_by_when_it_was_sent_and_finds_every_loss(read):
    answered = [n for n in range(3, 98) if n not in (40, 41)]
    text = ping_text(answered, sent=100, rtt_ms=lambda n: 300 if n == 20 else 25)
    recording = read(text.replace("100 packets", "\x1b[1m100 packets"))
    assert recording.start_unix_s == pytest.approx(START_S, abs=1e-4)
    assert recording.time_s == pytest.approx(np.arange(100) / 100, abs=1e-4)
    assert list(np.flatnonzero(np.isnan(recording.rtt_ms)) + 1) == [1, 2, 40, 41, 98, 99, 100]
    assert (recording.rtt_ms[19], recording.loss) == (300, 0.07)


@pytest.mark.parametrize("outage_probes", [0, 10, 40_000, 70_000])
def test_ping_counts_on_where_its_numbers_wrap(read, outage_probes):
    numbers = [*range(65_500, 65_530), *range(65_530 + outage_probes, 65_600 + outage_probes)]
    recording = read(ping_text(numbers).partition("\n")[2])
    assert (len(recording.time_s), np.isnan(recording.rtt_ms).sum()) == (100 + outage_probes, outage_probes)


@pytest.mark.parametrize("has_headers", [True, False])
@pytest.mark.parametrize("pause_s", [1, 7200])
def test_the_pause_between_two_pings_is_no_loss(read, has_headers, pause_s):
    parts = [ping_text(range(1, 31), start_s=START_S + later_s) for later_s in (0, pause_s)]
    recording = read("".join(part if has_headers else part.partition("\n")[2] for part in parts))
    assert (len(recording.time_s), recording.loss) == (60, 0)


def test_ping_in_german_with_duplicates_errors_and_late_replies(read):
    text = ping_text(range(1, 21)).replace("time=", "Zeit=").replace(".0 ms", ",5 ms")
    text = text.replace("\n", f"\n[{START_S}.01] no answer yet for icmp_seq=1\n", 1)
    text += f"[{START_S}.9] 64 bytes from 192.0.2.1: icmp_seq=20 ttl=63 time=700 ms (DUP!)\n"
    text += f"[{START_S}.9] From 192.0.2.9 icmp_seq=22 Destination Host Unreachable\n"
    recording = read(text)
    np.testing.assert_array_equal(recording.rtt_ms, [20.5 + n % 7 for n in range(1, 21)] + [np.nan] * 2)


def test_irtt_gives_each_direction_its_delay_and_loss(read):
    recording = read(gzip.compress(irtt_text({3: "true_up", 4: "true_down", 5: True}).encode()))
    assert (recording.start_unix_s, recording.loss, recording.duration_s) == pytest.approx(
        (START_S, 0.15, 2), abs=1e-5
    )
    assert (recording.rtt_ms[0], recording.up.delay_ms[0], recording.down.delay_ms[0]) == (30, 18, 12)
    assert (list(recording.up.loss[2:6]), list(recording.down.loss[2:6])) == ([0, 1, 0, 0.5], [0, 0, 1, 0.5])


def test_irtt_between_clocks_that_disagree_keeps_only_round_trips(read):
    notes = []
    recording = read(irtt_text(offset_ms=500), notes=notes)
    assert (recording.up.delay_ms, recording.rtt_ms[0]) == (None, 30)
    assert "clocks" in notes[0]


def test_mahimahi_has_a_packet_for_each_line(read):
    steady = read("1\n")
    assert (list(steady.down.rate_mbps), steady.duration_s, steady.rtt_ms) == ([12.032], 0.001, None)
    recording = read("".join(f"{ms}\n" for ms in [*range(1, 101), *range(210, 301, 10)]), "lte.up")
    assert recording.up.rate_mbps == pytest.approx([12.032, 0, 1.2032])
    assert recording.down.rate_mbps is None


@pytest.mark.parametrize(
    ("header", "row", "start_s"),
    [
        ("time,rtt", lambda n: f"{n},25.5", None),
        ("t_ms;RTT (s)", lambda n: f"{n * 1000};0,0255", None),
        ("timestamp\tlatency_us", lambda n: f"{(START_S + n) * 1000}\t25500", START_S),
        ("date,time,ping", lambda n: f"2024-12-18,18:00:{n:02},25.5", START_S),
        ("rtt_ms,Timestamp", lambda n: f"25.5,2024-12-18T19:00:{19 - n:02}+01:00", START_S),
        ("t_ms;rtt", lambda n: f"{n * 1000:,};0,0255 s".replace(",000;", " 000;"), None),
        ("t_s,up_delay_ms,down_delay_ms", lambda n: f"{n},15.5,10", None),
    ],
)
def test_a_table_in_any_units(read, header, row, start_s):
    recording = read(table(header, row))
    assert (recording.start_unix_s, recording.loss) == (start_s, None)
    assert recording.time_s == pytest.approx(range(20))
    assert recording.rtt_ms == pytest.approx([25.5] * 20)


@pytest.mark.parametrize("mark", ["", "NaN", "-1", "0", "timeout"])
def test_a_lost_probe_in_a_table(read, mark):
    assert read(table("time,rtt_ms", lambda n: f"{n},{mark if n == 4 else 30}")).loss == 0.05


def test_rates_and_losses_in_each_direction(read):
    recording = read(
        table("time,Download (kbps),upload_bps,down_loss %,up_loss", lambda n: f"{n},5000,2e6,10,0.5")
    )
    assert (recording.down.rate_mbps[0], recording.up.rate_mbps[0], recording.loss) == pytest.approx(
        (5, 2, 0.55)
    )


@pytest.mark.parametrize(
    ("text", "reason"),
    [
        (ping_text(range(1, 6)), "too little in it: 5 of"),
        (ping_text([], sent=50), "no probe was answered"),
        ("64 bytes from 192.0.2.1: icmp_seq=1 ttl=63 time=20 ms\n" * 30, "again with -D"),
        (ping_text(range(1, 20)) + ping_text(range(1, 20)).replace(".2.1", ".2.2"), "to one host"),
        (irtt_text(count=0), "no round trips"),
        (irtt_text()[:-300], "cut short"),
        (irtt_text().replace('"rtt"', '"other"'), "lacks a valid"),
        ("0\n0\n0\n", "lasts no time"),
        ("25\n31\n22\n", "line 3: 22 is less"),
        ("rtt_ms\n25\n31\n32\n", "columns time and rtt_ms"),
        ("time,rtt_ms\n", "no rows"),
        ("a,b\n1,2\n", "not a recording"),
        (table("time,rtt_ms", lambda n: f"{n},"), "0 of its 20"),
        (table("time,rtt_ms", lambda n: f"5,{n + 1}"), "same time"),
        (table("time,rtt_ms", lambda n: f"{45644.75 + n / 86400},25"), "in days"),
        (table("time,rtt", lambda n: f"{n},0.025"), "rtt_s"),
        (table("time,rtt_ms,loss", lambda n: f"{n},25,5"), "_pct"),
        (table("time,down_mbps", lambda n: f"{n},-5"), "negative"),
        (table("time,destination,rtt_ms", lambda n: f"{n},{n % 2},25"), "one flow"),
    ],
    ids=lambda value: value[:20],
)
def test_a_refusal_gives_the_reason(read, text, reason):
    with pytest.raises(InputError, match=reason):
        read(text)


def test_a_caller_may_need_more_replies_than_the_reader_does(read):
    recording = read(ping_text(range(1, 101)))
    with pytest.raises(InputError, match="too few replies to fit: 100, of 500"):
        recording.round_trips_ms("to fit", 500)
    with pytest.raises(InputError, match="too short to fit: 1 s, of 60 s"):
        recording.round_trips_ms("to fit", 50, 60)
    with pytest.raises(InputError, match="no round trips"):
        read("1\n").round_trips_ms("to fit", 1)


def test_published_recordings():
    probes = read_recording(shared("measured/seychelles-2024-08-12.csv.gz"), [])
    assert (len(probes.time_s), np.isnan(probes.rtt_ms).sum(), np.nanmin(probes.rtt_ms)) == (10_337, 337, 106)
    sessions = read_recording(shared("measured/leocc-udp.csv.gz"), [])
    assert (sessions.duration_s, sessions.down.rate_mbps[1800]) == pytest.approx((450, 225.12))
