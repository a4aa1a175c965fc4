#!/usr/bin/env python3
"""Compare the access profiles with real traces.

The emulated parts need root. `plots` redraws the figure in the docs.
"""

import csv
import gzip
import tempfile
from datetime import UTC, datetime
from itertools import pairwise
from pathlib import Path

import numpy as np
from common import ROOT, data, row, run_parts
from watched_run import at_most, emulated

import spacenet
from spacenet.results.round_trips import slot_figures, w1_ms

SEEDS = range(5)
GATEWAYS = "stations/starlink-gateways-2023-10.csv"
TRACES = {
    "Victoria": ("measured/victoria-2024-12-18.csv.gz", "elements/starlink-2024-11-16.tle.gz"),
    "Seychelles": ("measured/seychelles-2024-08-12.csv.gz", "elements/starlink-2024-08-12.tle.gz"),
    "OneWeb": ("measured/oneweb-ames-2024-12-06.csv.gz", "elements/oneweb-2025-01-29.tle.gz"),
}
DISH_AND_POP = {
    "Victoria": ((48.461, -123.312), (47.614, -122.339)),
    "Seychelles": ((-4.68, 55.49), (50.120, 8.735)),
    "OneWeb": ((42.014, -93.651), (39.016, -77.459)),
}


def table(name):
    with gzip.open(data(name), "rt", newline="") as file:
        return list(csv.DictReader(file))


def unfitted(place):
    """Return the Unix times and round trips of the part of a trace that was not used for fitting.

    That is the second half of a trace whose first half was fitted, and otherwise the whole trace.
    """
    probes = np.array([(probe["send_unix_s"], probe["rtt_ms"]) for probe in table(TRACES[place][0])], float)
    return probes[0 if place == "Seychelles" else len(probes) // 2 :].T


def planned(place, unix_s, seed):
    """Plan at a trace's place and time, and return the Unix times and round trips of expected.csv."""
    start_s, (dish, pop) = 3 * (unix_s[0] // 3), DISH_AND_POP[place]
    scenario = {
        "start": datetime.fromtimestamp(start_s, UTC),
        "duration": round(unix_s[-1] - start_s),
        "step": 3,
        "constellation": {"elements": data(TRACES[place][1])},
        "stations": {
            "dish": {"lat": dish[0], "lon": dish[1], "role": "terminal"},
            "pop": {"lat": pop[0], "lon": pop[1], "role": "pop"},
        },
        "gateways": data("stations/oneweb-gateways.csv" if place == "OneWeb" else GATEWAYS),
        "access": {"profile": "oneweb" if place == "OneWeb" else "starlink", "seed": seed},
        "topology": {"algorithm": "dotd" if place == "Seychelles" else "none"},
        "measure": {"ping": {"interval": "10ms"}},
    }
    with tempfile.TemporaryDirectory() as folder:
        spacenet.plan(scenario, out=folder)
        time_s, rtt_ms = np.genfromtxt(Path(folder, "expected.csv"), delimiter=",", usecols=(0, 3))[1:].T
    return start_s + time_s, rtt_ms


def over_seeds(values):
    return f"{values[0]:.1f} ms ({min(values):.1f} to {max(values):.1f} over {len(values)} seeds)"


def within(measure, values_ms, measured_ms, share):
    met = all(abs(value_ms / measured_ms - 1) <= share for value_ms in values_ms)
    row(measure, over_seeds(values_ms), f"within {share:.0%} of {measured_ms:.1f} ms", met)


def victoria():
    unix_s, rtt_ms = unfitted("Victoria")
    plans = [planned("Victoria", unix_s, seed) for seed in SEEDS]
    errors_ms = [w1_ms(planned_ms, rtt_ms) for _, planned_ms in plans]
    row("Victoria, second half: W1", over_seeds(errors_ms), "≤ 3 ms", max(errors_ms) <= 3)
    real, modelled = slot_figures(unix_s, rtt_ms), [slot_figures(*plan) for plan in plans]
    within("Victoria: shift between slots", [figures.shift_ms for figures in modelled], real.shift_ms, 0.3)
    within("Victoria: spike at a boundary", [figures.spike_ms for figures in modelled], real.spike_ms, 0.3)


def _median(place, share):
    unix_s, rtt_ms = unfitted(place)
    plans_ms = [planned(place, unix_s, seed)[1] for seed in SEEDS]
    within(f"{place}: median", list(map(np.nanmedian, plans_ms)), np.median(rtt_ms), share)
    row(f"{place}: W1", over_seeds([w1_ms(planned_ms, rtt_ms) for planned_ms in plans_ms]))


def seychelles():
    _median("Seychelles", 0.2)


def oneweb():
    _median("OneWeb", 0.1)


def serving():
    """Compare the choice of satellite with a dish in Louvain-la-Neuve, whose own was inferred each second."""
    seconds = table("measured/serving-louvain-2024-07-17.csv.gz")
    scenario = {
        "start": "2024-07-17T18:08:04Z",
        "duration": "2h",
        "step": "15s",
        "constellation": {"elements": data("elements/starlink-2024-07-17.tle.gz")},
        "stations": {"dish": {"lat": 50.67, "lon": 4.61, "role": "terminal"}},
        "gateways": data(GATEWAYS),
        "access": "starlink",
        "topology": {"algorithm": "none"},
    }
    timeline = spacenet.plan(scenario)._timeline
    world, satellites, sines = timeline.world, [], []
    for step in range(len(world.times_s)):
        ((satellite, dish),) = timeline.ground.at(step)
        toward_km = np.subtract(*world.position_km(step)[[satellite, dish]])
        satellites.append(satellite)
        sines.append(toward_km @ world.sites.zenith[0] / np.linalg.norm(toward_km))
    real_deg = np.median([float(second["Elevation"]) for second in seconds])
    row(
        "Louvain: median elevation",
        f"{np.degrees(np.arcsin(np.median(sines))):.0f}°",
        f"measured: {real_deg:.0f}°",
    )
    real = [second["Connected_Satellite"] for second in seconds[7::15]]
    planned_share, measured_share = (
        np.mean([a != b for a, b in pairwise(series)]) for series in (satellites, real)
    )
    row("Louvain: boundaries with a new satellite", f"{planned_share:.0%}", f"measured: {measured_share:.0%}")


def probes():
    with emulated("starlink-home", {"measure.ping.interval": "10ms", "duration": 60}, None) as run:
        real_ms, expected_ms = (
            np.array([float(probe["rtt_ms"] or "nan") for probe in run.rows(name)])
            for name in ("ping.csv", "expected.csv")
        )
        at_most(
            "emulated probes at 10 ms against `expected.csv`: W1", w1_ms(real_ms, expected_ms), 1.5, " ms", 2
        )


def udp():
    real_mbps = np.median([float(sample["capacity_mbps"]) for sample in table("measured/leocc-udp.csv.gz")])
    flood = {"at": 1, "duration": 60, "protocol": "udp", "direction": "reverse", "rate_mbps": 600}
    with emulated("starlink-home", {"measure.iperf": flood, "duration": 62}, None) as run:
        mbps = np.median([float(second["mbps"]) for second in run.rows("iperf.csv")])
        result = f"{mbps:.0f} Mbit/s" + ", CPU-limited" * run.flow["iperf"][0]["cpu_limited"]
        row(
            "UDP downlink: median",
            result,
            f"within 25% of {real_mbps:.0f}",
            abs(mbps / real_mbps - 1) <= 0.25,
        )


def first_ping():
    settings = {
        "gateways": str(data(GATEWAYS)),
        "topology.algorithm": "dotd",
        "start": "2024-06-10T08:23:00Z",
    }
    with emulated("starlink-home", settings, "elements/starlink-2024-06-10.tle", memory_at_s=5) as run:
        size = f"{run.summary['satellites']['used']:,} satellites with DoTD, 148 gateways"
        at_most(f"{size}: command to first ping", run.first_ping_s, 30, " s")
        at_most(f"{size}: memory of all processes (PSS)", run.memory_mb, 1500, " MB", 0)


def plots():
    from matplotlib.figure import Figure

    from spacenet.report.figures import style

    figure = Figure(figsize=(11, 7), layout="constrained")
    for place, (measured_axes, planned_axes, distribution_axes) in zip(
        TRACES, figure.subplots(3, 3), strict=True
    ):
        measured = unfitted(place)
        series = {"Measured": measured, "Planned": planned(place, measured[0], 0)}
        top_ms = {"Victoria": 150, "Seychelles": 300, "OneWeb": 200}[place]
        for axes, colour, (label, (unix_s, rtt_ms)) in zip(
            (measured_axes, planned_axes), (style.BLUE, style.VERMILLION), series.items(), strict=True
        ):
            axes.plot(unix_s - measured[0][0], rtt_ms, ".", ms=1, mew=0, color=colour)
            axes.set(xlim=(0, 150), ylim=(0, top_ms), title=f"{place}, {label.lower()}", xlabel="Time (s)")
            shares = np.linspace(0, 1, 500)
            distribution_axes.plot(np.nanquantile(rtt_ms, shares), shares, color=colour, label=label)
        measured_axes.set_ylabel("Round trip (ms)")
        distribution_axes.set(xlim=(0, top_ms), xlabel="Round trip (ms)", ylabel="Share of probes")
        distribution_axes.legend(loc="lower right", frameon=False)
    figure.savefig(ROOT / "docs/images/starlink.png", dpi=100)


if __name__ == "__main__":
    run_parts(__doc__, (victoria, seychelles, oneweb, serving, probes, udp, first_ping), on_request=[plots])
