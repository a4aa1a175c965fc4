"""Runs `spacenet emulate` for the benchmarks, and measures it from outside."""

import contextlib
import csv
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from common import PAPER, ROOT, data, row


class Run:
    """Runs `spacenet emulate` from start to exit, and watches its time and memory from outside."""

    def __init__(self, folder, scenario, settings, elements=PAPER, memory_at_s=None):
        self.out = Path(folder, "run")
        argv = [sys.executable, "-m", "spacenet", "emulate", scenario, "--out", self.out]
        argv += [
            *(["--elements", data(elements)] if elements else []),
            *(f"--set={key}={json.dumps(value)}" for key, value in settings.items()),
        ]
        self.memory_mb = 0.0
        self._free_mb = free_mb()
        self.whole_mb = 0.0
        """The greatest fall in the machine's available memory, which includes what the kernel used."""
        with open(Path(folder, "log"), "w+") as log:
            began_s = time.monotonic()
            process = subprocess.Popen(
                argv, stdout=log, stderr=log, env={**os.environ, "PYTHONPATH": str(ROOT)}
            )
            while process.poll() is None and not self._has_answer():
                self._note_memory()
                time.sleep(0.02)
            self.first_ping_s = time.monotonic() - began_s
            if memory_at_s is not None:
                with contextlib.suppress(subprocess.TimeoutExpired):
                    process.wait(memory_at_s)
                self.memory_mb = sum(map(pss_mb, process_tree(process.pid)))
            while process.poll() is None:
                self._note_memory()
                time.sleep(0.1)
            if process.returncode:
                log.seek(0)
                sys.exit(log.read())
        self.summary = json.loads((self.out / "summary.json").read_text())
        self.emulation, self.flow = self.summary["emulation"], self.summary["flows"][0]
        self.ping = self.flow["ping"]
        self._end_s = began_s + self.emulation["ready_s"] + self.summary["duration_s"]
        self.teardown_s = time.monotonic() - self._end_s

    def gone_s(self):
        """Return the time from the plan's end until the kernel has freed nine tenths of the run's memory."""
        while self._free_mb - free_mb() > self.whole_mb / 10 and time.monotonic() < self._end_s + 300:
            time.sleep(0.2)
        return time.monotonic() - self._end_s

    def _note_memory(self):
        self.whole_mb = max(self.whole_mb, self._free_mb - free_mb())

    def rows(self, name):
        with open(self.out / name, newline="") as file:
            return list(csv.DictReader(file))

    def events(self, kind):
        records = map(json.loads, (self.out / "events.jsonl").read_text().splitlines())
        return [record for record in records if record["kind"] == kind]

    def _has_answer(self):
        return (self.out / "ping.csv").exists() and any(probe["rtt_ms"] for probe in self.rows("ping.csv"))


def free_mb():
    figures = dict(line.split(":") for line in Path("/proc/meminfo").read_text().splitlines())
    return int(figures["MemAvailable"].split()[0]) * 1024 / 1e6


def process_tree(pid):
    yield pid
    for children in Path(f"/proc/{pid}/task").glob("*/children"):
        with contextlib.suppress(OSError):
            for child in children.read_text().split():
                yield from process_tree(child)


def pss_mb(pid):
    with contextlib.suppress(OSError):
        for line in Path(f"/proc/{pid}/smaps_rollup").read_text().splitlines():
            if line.startswith("Pss:"):
                return int(line.split()[1]) * 1024 / 1e6
    return 0.0


@contextlib.contextmanager
def emulated(*arguments, **options):
    with tempfile.TemporaryDirectory() as folder:
        yield Run(folder, *arguments, **options)


def at_most(measure, value, limit, unit, decimals=1):
    row(measure, f"{value:,.{decimals}f}{unit}", f"≤ {limit:,g}{unit}", value <= limit)


def cpu_ticks():
    """Return the CPU ticks that the hypervisor has stolen, and the total ticks."""
    ticks = list(map(int, Path("/proc/stat").read_text().split()[1:9]))
    return ticks[7], sum(ticks)


@contextlib.contextmanager
def noting_stolen_cpu():
    """Add a row of warning if the hypervisor stole more than 3% of the CPU time during the block."""
    before = cpu_ticks()
    yield
    stolen, total = (now - then for then, now in zip(before, cpu_ticks(), strict=True))
    if stolen > 0.03 * total:
        row(
            "(the hypervisor withheld the CPU during the rows above)",
            f"{100 * stolen / total:.0f}% of the time",
        )
