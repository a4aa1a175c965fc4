#!/usr/bin/env python3
"""Measure the algorithms against their targets, in Markdown. Reads the public data in ../shared/data."""

import csv
import json
import random
import tempfile
from pathlib import Path

from common import CITIES, PAPER, ROOT, STARLINK, data, plan, row, run, run_parts, tle_records

SAMPLE = 1000
PAPERS_START = "2024-06-10T08:23:00Z"


def compared(scenario, *options):
    """Run `spacenet compare`, and return its rows by algorithm, the rows of flows.csv, and its cost."""
    with tempfile.TemporaryDirectory() as folder:
        if isinstance(scenario, dict):
            Path(folder, "benchmark.yaml").write_text(json.dumps(scenario))
            scenario = Path(folder, "benchmark.yaml")
        out = Path(folder, "out")
        cost = run("compare", scenario, *options, "--out", out)
        table = json.loads((out / "comparison.json").read_text())["algorithms"]
        flows = list(csv.DictReader((out / "flows.csv").read_text().splitlines()))
    return {entry["algorithm"]: entry for entry in table}, flows, cost


def hour_of_cities(constellation, **keys):
    """Return a scenario of all pairs of the 100 cities, on a preset or a file of elements."""
    spec = {"elements": str(constellation)} if isinstance(constellation, Path) else constellation
    return {"duration": "1h", "step": "1min", "stations": str(data(CITIES)), "constellation": spec, **keys}


def against_dotd(name, constellation, **keys):
    table, _, _ = compared(hour_of_cities(constellation, **keys), "--algorithms", "dotd,spanner")
    spanner, dotd = table["spanner"], table["dotd"]
    targets = (
        ("one_way_ms", "delay", 0.85, 1),
        ("hops", "hops", 0.8, 1),
        ("links_lost_per_hour", "links lost", 0.6, 0),
    )
    for key, measure, max_ratio, decimals in targets:
        ratio = spanner[key] / dotd[key]
        result = f"{ratio:.3f}×: {spanner[key]:,.{decimals}f} against {dotd[key]:,.{decimals}f}"
        row(f"`spanner` against DoTD, {name}: {measure}", result, f"≤ {max_ratio}×", ratio <= max_ratio)
    result = f"{spanner['partitioned_percent']:g}% against {dotd['partitioned_percent']:.1f}%"
    row(f"`spanner` against DoTD, {name}: partitioned", result, "0", not spanner["partitioned_percent"])


def against_dotd_on_a_sample(year, elements):
    records = tle_records(elements)
    with tempfile.TemporaryDirectory() as folder:
        sample = Path(folder, "sample.tle")
        sample.write_text("\n".join(random.Random(0).sample(records, SAMPLE)))
        against_dotd(f"{SAMPLE:,} Starlinks of {year}", sample)


def spanner_907():
    against_dotd("the paper's 907", data(PAPER), start=PAPERS_START)


def spanner_2024():
    against_dotd_on_a_sample(2024, data("elements/starlink-2024-06-10.tle"))


def spanner_2026():
    against_dotd_on_a_sample(2026, data(STARLINK))


def spanner_oneweb():
    against_dotd("OneWeb", data("elements/oneweb-2026-03.tle"))


def spanner_preset():
    against_dotd("the preset `starlink-907`", "starlink-907", start=PAPERS_START)


def spanner_iridium():
    against_dotd("Iridium", data("elements/iridium-next-2026-04.tle"), ground={"min_elevation_deg": 8})


def with_pointing(name, constellation, **keys):
    """Compare the algorithms when a new link takes 30 s, which is one step, to point.

    It runs as a sweep of one point, because a sweep computes no bound and writes no run folders.
    """
    scenario = hour_of_cities(constellation, step="30s", traffic="gravity", **keys)
    with tempfile.TemporaryDirectory() as folder:
        path, out = Path(folder, "benchmark.yaml"), Path(folder, "out")
        path.write_text(json.dumps(scenario))
        options = "--algorithms", "dotd,spanner,plus-grid", "--vary", "topology.acquisition=30s"
        run("compare", path, *options, "--out", out)
        table = {
            entry["algorithm"]: entry
            for entry in csv.DictReader((out / "sweep.csv").read_text().splitlines())
        }
    targets = (
        ("one_way_ms", "delay", "≤ 0.85×", lambda ratio: ratio <= 0.85),
        ("links_lost_per_hour", "links lost", "≤ 0.3×", lambda ratio: ratio <= 0.3),
        ("carried_gbps", "carried", "≥ 1.2×", lambda ratio: ratio >= 1.2),
        ("partitioned_percent", "partitioned, %", "0", None),
    )
    for key, measure, target, is_met in targets:
        spanner, grid, dotd = (float(table[algorithm][key]) for algorithm in ("spanner", "plus-grid", "dotd"))
        ratios = f"{spanner / dotd:.3f}× (+Grid {grid / dotd:.3f}×): " if is_met else ""
        result = f"{ratios}{spanner:,.5g} against DoTD's {dotd:,.5g} and +Grid's {grid:,.5g}"
        row(
            f"30 s to point, {name}: {measure}",
            result,
            target,
            is_met(spanner / dotd) if is_met else not spanner,
        )


def pointing_starlink():
    with_pointing("the paper's 907", data(PAPER), start="2024-06-10T20:00:00Z")
    for month, file in (("November 2024", "elements/starlink-2024-11-16.tle.gz"), ("August 2026", STARLINK)):
        sample = {"elements": str(data(file)), "select": {"count": SAMPLE}}
        with_pointing(f"{SAMPLE:,} Starlinks of {month}", sample)


def pointing_regular():
    with_pointing("OneWeb", data("elements/oneweb-2026-03.tle"))
    with_pointing("`starlink-1584`", "starlink-1584")
    with_pointing("Iridium", data("elements/iridium-next-2026-04.tle"), ground={"min_elevation_deg": 8})


def pointing_scale():
    options = "--algorithm", "spanner", "--set", "topology.acquisition=30s"
    cost = plan(data(STARLINK), *options, stations=str(data(CITIES)), step="1min")
    met = cost.cpu_s < 600 and cost.peak_mb <= 2000
    row(
        "ten minutes of 10,744 satellites, `spanner` with pointing",
        cost,
        "faster than real time, ≤ 2 GB",
        met,
    )


def selection():
    for rule in ("nearest", "longest", "route"):
        scenario = hour_of_cities("starlink-1584", start=PAPERS_START, ground={"selection": rule})
        table, _, _ = compared(scenario, "--algorithms", "plus-grid")
        result = f"{table['plus-grid']['one_way_ms']:.1f} ms"
        row(f"`starlink-1584` with +Grid, `ground.selection: {rule}`: one-way delay", result)


def favour():
    options = "--elements", data(PAPER), "--algorithms", "spanner", "--set", "topology.favour_flows=true"
    _, flows, _ = compared(ROOT / "configs" / "paper.yaml", *options)
    for number, (spanner, bound) in enumerate(zip(flows[::2], flows[1::2], strict=True), 1):
        ratio, hops = float(spanner["one_way_ms"]) / float(bound["one_way_ms"]), float(spanner["hops"])
        result = f"{ratio:.2f}× the bound, {hops:.1f} satellites"
        row(f"`favour_flows`, S{number}", result, "≤ 1.25×, ≤ 5", ratio <= 1.25 and hops <= 5)


def paper():
    _, _, cost = compared(ROOT / "configs" / "paper.yaml", "--elements", data(PAPER))
    row("`spacenet compare configs/paper.yaml`", cost, "≤ 3 min", cost.wall_s <= 180)


def scale():
    for algorithm in ("greedy", "plus-grid", "cross-grid", "motif", "spanner"):
        cost = plan(data(STARLINK), "--algorithm", algorithm)
        met = cost.wall_s < 600 and cost.peak_mb <= 2000
        row(f"ten minutes of 10,744 satellites, `{algorithm}`", cost, "faster than real time, ≤ 2 GB", met)


if __name__ == "__main__":
    spanners = spanner_907, spanner_2024, spanner_2026, spanner_oneweb, spanner_preset, spanner_iridium
    pointing = pointing_starlink, pointing_regular, pointing_scale
    run_parts(__doc__, (*spanners, *pointing, selection, favour, paper, scale))
