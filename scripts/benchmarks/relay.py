#!/usr/bin/env python3
"""Measure the relay beside an earlier one, wirefilter and veth, and print a Markdown table. Needs root."""

import json
import os
import shutil
import statistics
import subprocess
import sys
import tempfile
from collections import Counter
from pathlib import Path

from common import ROOT, checked_out, row, run_parts
from watched_run import emulated, noting_stolen_cpu

PYTHON_RELAY = "e8d3c72"
"""The relay of this release is a loop in Python."""
ROUNDS = 5


def chain(kind, checkout=ROOT):
    argv = [sys.executable, Path(__file__).with_name("chains.py"), kind]
    environment = {**os.environ, "PYTHONPATH": str(checkout)}
    with tempfile.TemporaryDirectory() as folder:
        return json.loads(subprocess.check_output(argv, cwd=folder, env=environment))


def five_links():
    """Measure each way of making five links in turn, for several rounds, as the machine's speed drifts."""
    with checked_out(PYTHON_RELAY) as release:
        ways = {"the relay": ("relay",), PYTHON_RELAY: ("relay", release), "veth": ("veth",)}
        if shutil.which("wirefilter") and shutil.which("vde_switch"):
            ways["wirefilter"] = ("wirefilter",)
        else:
            row("wirefilter", "skipped: install vde-wirefilter and vde-switch")
        rounds = [{name: chain(*way) for name, way in ways.items()} for _ in range(ROUNDS)]
    for figure, label, style, least_ratio in (
        ("datagrams_200", "200-byte datagrams a second", ",.0f", 2),
        ("datagrams_1200", "1,200-byte datagrams a second", ",.0f", None),
        ("tcp_gbps", "one TCP flow, Gbit/s", ".2f", 1.25),
        ("error_ms", "idle round trip beyond the links' delay, ms", ".3f", None),
        ("memory_mb", "the relay's memory, MB", ".1f", None),
        ("ready_s", "time until the run is ready, s", ".2f", None),
    ):
        medians = {}
        for name in (name for name in ways if figure in rounds[0][name]):
            values = [measured[name][figure] for measured in rounds]
            medians[name] = statistics.median(values)
            row(
                f"{label}: {name}",
                f"{medians[name]:{style}} ({min(values):{style}} to {max(values):{style}})",
            )
        if least_ratio:
            ratio = medians["the relay"] / medians[PYTHON_RELAY]
            row(
                f"{label}: against {PYTHON_RELAY}",
                f"{ratio:.2f} times",
                f"≥ {least_ratio}",
                ratio >= least_ratio,
            )


def dish():
    """Send a user's own 1,200-byte datagrams, with no GSO, down to a Starlink dish at 400 Mbit/s."""
    events = [
        {"at": 0, "on": "dish", "run": "iperf3 --server --one-off"},
        {
            "at": 1,
            "on": "seattle",
            "run": "iperf3 --client dish --udp --bitrate 400M --length 1200 --time 30",
        },
    ]
    for _ in range(3):
        with emulated("starlink-home", {"duration": 33, "events": events}, elements=None) as run:
            dropped = run.emulation["drops"]["emulator"]
            sent = sum(
                int(second["packets"]) for second in run.rows("traffic.csv") if second["from"] == "seattle"
            )
            result = f"{dropped:,} of {sent:,}" + ", CPU-limited" * run.emulation["cpu_limited"]
            row(
                "400 Mbit/s of datagrams down starlink-home: dropped by the emulator",
                result,
                "0",
                not dropped,
            )


def long_path():
    """Send ever more TCP through one relay along S4's path, whose delay keeps many frames in flight."""
    lasers = {"model": "laser"}
    for cap_mbps in (1000, 1500, 2000, 3000):
        settings = {
            "duration": 14,
            "links": {"isl": lasers, "ground": lasers},
            "emulation": {"routing": "static", "shaper": "relay", "workers": 1, "max_rate_mbps": cap_mbps},
            "measure": {"ping": None, "iperf": {"at": 1, "duration": 12, "streams": 4}},
        }
        with emulated("s4", settings, elements=None) as run:
            mbps_by_second = Counter()
            for link_second in run.rows("traffic.csv"):
                mbps_by_second[link_second["time_s"]] += float(link_second["mbps"])
            median_gbps = statistics.median(mbps_by_second.values()) / 1000
            row(
                f"TCP along S4's path at {cap_mbps:,} Mbit/s: the median second, summed over the links",
                f"{median_gbps:.1f} Gbit/s" + ", CPU-limited" * run.emulation["cpu_limited"],
            )


if __name__ == "__main__":
    run_parts(__doc__, [five_links, dish, long_path], around=noting_stolen_cpu)
