#!/usr/bin/env python3
"""Measure the algorithms against their targets, in Markdown. Reads the public data in ../shared/data."""

import argparse
import csv
import json
import random
import tempfile
from pathlib import Path

from planner import CITIES, DATA, PAPER, ROOT, STARLINK, plan, row, run

SAMPLE = 1000
HOUR = {"duration": "1h", "step": "1min", "stations": str(CITIES)}


def compared(scenario, *options):
    """The rows of the table by algorithm, the rows of flows.csv, and what the command cost."""
    with tempfile.TemporaryDirectory() as folder:
        if isinstance(scenario, dict):
            Path(folder, "benchmark.yaml").write_text(json.dumps(scenario))
            scenario = Path(folder, "benchmark.yaml")
        out = Path(folder, "out")
        cost = run("compare", scenario, *options, "--out", out)
        table = json.loads((out / "comparison.json").read_text())["algorithms"]
        flows = list(csv.DictReader((out / "flows.csv").read_text().splitlines()))
    return {one["algorithm"]: one for one in table}, flows, cost


def against_dotd(name, elements, **keys):
    scenario = {**HOUR, "constellation": {"elements": str(elements)}, **keys}
    table, _, _ = compared(scenario, "--algorithms", "dotd,spanner")
    ours, dotd = table["spanner"], table["dotd"]
    targets = (
        ("one_way_ms", "delay", 0.85, 1),
        ("hops", "hops", 0.8, 1),
        ("links_lost_per_hour", "links lost", 0.6, 0),
    )
    for key, measure, most, decimals in targets:
        ratio = ours[key] / dotd[key]
        result = f"{ratio:.3f}×: {ours[key]:,.{decimals}f} against {dotd[key]:,.{decimals}f}"
        row(f"`spanner` against DoTD, {name}: {measure}", result, f"≤ {most}×", ratio <= most)
    result = f"{ours['partitioned_percent']:g}% against {dotd['partitioned_percent']:.1f}%"
    row(f"`spanner` against DoTD, {name}: partitioned", result, "0", not ours["partitioned_percent"])


def against_dotd_on_a_sample(year, elements):
    lines = elements.read_text().splitlines()
    records = ["\n".join(lines[first : first + 3]) for first in range(0, len(lines) - 2, 3)]
    with tempfile.TemporaryDirectory() as folder:
        sample = Path(folder, "sample.tle")
        sample.write_text("\n".join(random.Random(0).sample(records, SAMPLE)))
        against_dotd(f"{SAMPLE:,} Starlinks of {year}", sample)


def spanner_907():
    against_dotd("the paper's 907", PAPER, start="2024-06-10T08:23:00Z")


def spanner_2024():
    against_dotd_on_a_sample(2024, DATA / "elements" / "starlink-2024-06-10.tle")


def spanner_2026():
    against_dotd_on_a_sample(2026, STARLINK)


def spanner_oneweb():
    against_dotd("OneWeb", DATA / "elements" / "oneweb-2026-03.tle")


def favour():
    options = "--elements", PAPER, "--algorithms", "spanner", "--set", "topology.favour_flows=true"
    _, flows, _ = compared(ROOT / "configs" / "paper.yaml", *options)
    for number, (ours, bound) in enumerate(zip(flows[::2], flows[1::2], strict=True), 1):
        ratio, hops = float(ours["one_way_ms"]) / float(bound["one_way_ms"]), float(ours["hops"])
        result = f"{ratio:.2f}× the bound, {hops:.1f} satellites"
        row(f"`favour_flows`, S{number}", result, "≤ 1.25×, ≤ 5", ratio <= 1.25 and hops <= 5)


def paper():
    _, _, cost = compared(ROOT / "configs" / "paper.yaml", "--elements", PAPER)
    row("`spacenet compare configs/paper.yaml`", cost, "≤ 3 min", cost.wall_s <= 180)


def scale():
    for algorithm in ("greedy", "plus-grid", "cross-grid", "motif", "spanner"):
        cost = plan(STARLINK, "--algorithm", algorithm)
        met = cost.wall_s < 600 and cost.peak_mb <= 2000
        row(f"ten minutes of 10,744 satellites, `{algorithm}`", cost, "faster than real time, ≤ 2 GB", met)


PARTS = {
    part.__name__.replace("_", "-"): part
    for part in (spanner_907, spanner_2024, spanner_2026, spanner_oneweb, favour, paper, scale)
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"Any of {', '.join(PARTS)}. Default: all.")
    wanted = parser.parse_args().parts or list(PARTS)
    if unknown := set(wanted) - set(PARTS):
        parser.error(f"no part is called {unknown.pop()}. Valid choices: {', '.join(PARTS)}")
    if not DATA.is_dir():
        parser.error(f"needs the public data sets in {DATA}")
    print("| measure | result | target |\n|---|---|---|")
    for name in wanted:
        PARTS[name]()
