"""This module holds what the emulator's tests share: scenarios, live runs, and snapshots of the host."""

import contextlib
import json
import math
import os
import signal
import subprocess
import time
import uuid
from datetime import datetime, timedelta
from pathlib import Path

import yaml

from spacenet import emulate
from spacenet import plan as make_plan
from tests.support import COMMAND, environment, rows, spacenet

QUIET = {"ping": None, "iperf": None}
TCP_SHARE = 1448 / 1514
"""This share of a full Ethernet frame is TCP's payload."""


def pinging(interval):
    """Return the `measure` section for probes at this interval and no transfer."""
    return {**QUIET, "ping": {"interval": interval}}


def ring(satellites=12, east_lon=90, altitude_km=2000, **more):
    """Return a scenario of one equatorial ring of satellites, so that just two paths join its stations."""
    shell = {"satellites": satellites, "planes": 1, "altitude_km": altitude_km, "inclination_deg": 0}
    return {
        "constellation": {"shells": [shell]},
        "stations": {"west": {"lat": 0, "lon": 0}, "east": {"lat": 0, "lon": east_lon}},
        "topology": {"ports": 2, "horizon": "0s"},
        "ground": {"min_elevation_deg": 10},
        "duration": "10min",
        "measure": QUIET,
        **more,
    }


def one_satellite(duration, measure, events=(), **emulation):
    """Return a scenario of two stations under one satellite, with a round trip of about 4 ms."""
    emulation = {"routing": "static", **emulation}
    return ring(60, 0.1, 300, duration=duration, measure=measure, emulation=emulation, events=list(events))


def before_a_handover(lead_s, satellites=12, **more):
    """Return the ring, started `lead_s` before a handover of `west`, with the old and the new satellite."""
    plan = make_plan(ring(satellites, duration="20min"))

    def satellite_at(time_s):
        return plan.path("west", "east", time_s)[0]

    at_s = next(
        time_s for time_s in plan.times_s[lead_s:] if satellite_at(time_s) != satellite_at(time_s - 1)
    )
    start = datetime.fromisoformat(plan.summary["start"]) + timedelta(seconds=at_s - lead_s)
    return ring(satellites, start=start, **more), satellite_at(at_s - 1), satellite_at(at_s)


def saved(folder, scenario):
    """Write the scenario to a new file in the folder, and return the file's path."""
    path = folder / f"scenario-{uuid.uuid4().hex[:6]}.yaml"
    path.write_text(yaml.safe_dump(scenario, sort_keys=False), encoding="utf-8")
    return path


def emulated(scenario, out):
    """Emulate the scenario to its end, and return the run's summary."""
    with emulate(scenario, out=out) as net:
        net.wait()
    return net.summary


def column(folder, table, name, start_s=0, end_s=math.inf, **equal):
    """Return a column's numbers from the rows in an interval whose other columns match `equal`."""
    chosen = [row for row in rows(folder / table) if equal.items() <= row.items()]
    return [float(row[name]) for row in chosen if row[name] and start_s <= float(row["time_s"]) < end_s]


def probes_between(folder, start_s, end_s):
    """Return the rows of ping.csv for the probes sent in an interval, of which there must be some."""
    probes = [row for row in rows(folder / "ping.csv") if start_s <= float(row["time_s"]) < end_s]
    assert probes, f"no probe was sent between {start_s} s and {end_s} s"
    return probes


def excess_ms(probes):
    """Return each probe's round trip less its prediction. Every probe must have been answered."""
    assert all(probe["rtt_ms"] for probe in probes), "a probe was lost"
    return [float(probe["rtt_ms"]) - float(probe["predicted_rtt_ms"]) for probe in probes]


def least_error_ms(probes):
    """Return how far the quickest probe is from its prediction.

    A busy machine only ever adds to a round trip, so the quickest probe shows the path's own delay.
    """
    return abs(min(excess_ms(probes)))


def received_ce_packets(nstat_json):
    """Return how many packets with ECN's mark of congestion a node has received, from `nstat -asjz`."""
    counters = json.loads(nstat_json)["kernel"]
    return counters["IpExtInCEPkts"] + counters.get("Ip6InCEPkts", 0)


def eventually(condition, within_s=60):
    """Call `condition` until its result is true, and return that result."""
    deadline_s = time.monotonic() + within_s
    while not (result := condition()):
        assert time.monotonic() < deadline_s, "gave up waiting"
        time.sleep(0.02)
    return result


def marked_processes(mark):
    """Return the name, by process ID, of every process that has inherited this mark in its environment."""
    names = {}
    for folder in Path("/proc").glob("[0-9]*"):
        with contextlib.suppress(OSError):
            if mark.encode() in (folder / "environ").read_bytes():
                names[int(folder.name)] = (folder / "comm").read_text().strip()
    return names


def mininet_shells(pids):
    """Return those of the processes that are a node's shell, which `ps` shows as `mininet:NAME`."""
    shells = []
    for pid in pids:
        with contextlib.suppress(OSError):
            if b"\0mininet:" in Path(f"/proc/{pid}/cmdline").read_bytes():
                shells.append(pid)
    return shells


def host_state():
    """Return the settings, files, devices and mounts of the host that a run must leave as it found them."""
    settings = subprocess.run(
        ["sysctl", "-a", "-r", r"^(net\.|fs\.file-max|kernel\.pty\.max)"], capture_output=True, text=True
    )
    assert "net.ipv4.ip_forward" in settings.stdout, settings.stderr
    folders = ("/run", "/run/frr", "/run/bird", "/var/tmp", "/etc/frr", "/var/log/frr", "/sys/class/net")
    return {
        "sysctls": [line for line in settings.stdout.splitlines() if "_count" not in line],
        "files": {folder: sorted(os.listdir(folder)) for folder in folders if os.path.isdir(folder)},
        "hosts": Path("/etc/hosts").read_text(),
        "mounts": Path("/proc/self/mounts").read_text(),
    }


class Emulation:
    """This class runs `spacenet emulate` in a process of its own, and ends it when the `with` block ends."""

    def __init__(self, scenario, out, *arguments, env=None, prefix=(), **options):
        self.out = out
        self.mark = uuid.uuid4().hex
        self.process = subprocess.Popen(
            [*prefix, *COMMAND, "emulate", str(scenario), "--out", str(out), *arguments],
            **{"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True, **options},
            env=environment(TEST_MARK=self.mark, **(env or {})),
        )

    def __enter__(self):
        return self

    def __exit__(self, *_):
        if self.process.poll() is None:
            self.process.terminate()
            self.process.communicate(timeout=60)

    def until_printed(self, text, stream="stdout"):
        printed = ""
        for line in getattr(self.process, stream):
            printed += line
            if text in line:
                return self
        raise AssertionError(f"never printed {text!r}:\n{printed}{self.process.stderr.read()}")

    def ready(self):
        return self.until_printed("Ready in")

    def finish(self):
        """Wait for the command to end, keep the rest of its output, and return its exit status."""
        self.stdout, self.stderr = self.process.communicate(timeout=120)
        assert "Traceback" not in self.stderr, self.stderr
        return self.process.returncode

    def verb(self, name, *arguments, **options):
        """Run another `spacenet` command on this run, as from a second terminal."""
        return spacenet(name, "--run", self.out, *arguments, **options)

    def status(self):
        return json.loads(self.verb("status", "--json").stdout)

    def processes(self):
        return marked_processes(self.mark)

    def stall_relay(self, stall_s):
        """Stop the relay for a time, as a machine that is too slow would. It is the one real-time process."""
        (relay_pid,) = [pid for pid in self.processes() if _is_real_time(pid)]
        os.kill(relay_pid, signal.SIGSTOP)
        time.sleep(stall_s)
        os.kill(relay_pid, signal.SIGCONT)


def _is_real_time(pid):
    try:
        return os.sched_getscheduler(pid) == os.SCHED_FIFO
    except ProcessLookupError:
        return False
