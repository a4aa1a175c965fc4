#!/usr/bin/env python3
"""Time the planner, and print Markdown tables. Needs no root; reads the public data in ../shared/data."""

import math
import multiprocessing
import random
import re
import statistics
import tempfile
import time
from pathlib import Path

from common import (
    ATLANTIC,
    BASELINE,
    CITIES,
    PAPER,
    STARLINK,
    beside_baseline,
    data,
    plan,
    row,
    run,
    run_parts,
    run_scenario,
    tle_records,
)


def median_s(*arguments):
    return statistics.median(run(*arguments).wall_s for _ in range(5))


def _in_subprocess(function, *arguments):
    """Call a function in another process, or its peak memory would count toward later children's."""
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(function, arguments)


def _slot_times_ms():
    from dense_dotd import slot_times_ms

    return slot_times_ms(str(data(PAPER)))


def slot():
    dense_ms, planner_ms, same = _in_subprocess(_slot_times_ms)
    times, links = dense_ms / planner_ms, "the same links" if same else "OTHER LINKS"
    result = f"{times:.0f}× faster: {planner_ms:.1f} ms against {dense_ms:.0f} ms, {links}"
    row("one DoTD slot at 907 satellites, against dense NumPy", result, "≥ 10×", times >= 10 and same)


def starlink():
    short = plan(data(STARLINK))
    met = short.wall_s <= 60 and short.peak_mb <= 2000
    row("`plan`, ten minutes of 10,744 satellites, DoTD, step 10 s", short, "≤ 60 s, ≤ 2 GB", met)
    long = plan(data(STARLINK), duration="100min")
    times, memory = long.wall_s / short.wall_s, long.peak_mb / short.peak_mb
    result = f"{times:.1f}× the time, {memory:.2f}× the memory"
    row("ten times the duration", result, "≤ 11×, ≤ 1.5×", times <= 11 and memory <= 1.5)


def _all_pairs_ms():
    from all_pairs import step_times_ms

    return step_times_ms(str(data(CITIES)))


def pairs():
    scipy_ms, planner_ms, same = _in_subprocess(_all_pairs_ms)
    times, delays = scipy_ms / planner_ms, "the same delays" if same else "OTHER DELAYS"
    result = f"{times:.1f}× faster: {planner_ms:.1f} ms against {scipy_ms:.1f} ms, {delays}"
    row(
        "a step of all pairs of 100 cities, with its CSV, against SciPy's 100 trees",
        result,
        "≥ 2×",
        times >= 2 and same,
    )


def seconds():
    scenario = {"duration": "10min", "constellation": {"elements": str(data(STARLINK))}, "stations": ATLANTIC}
    now, before, same = beside_baseline(scenario, rounds=3)
    share = now.cpu_s / before.cpu_s
    result = (
        f"{now.cpu_s:.1f} s of CPU against {before.cpu_s:.1f} s at {BASELINE}: {share:.2f}, {_tables(same)}"
    )
    row("ten minutes of 10,744 satellites, step 1 s, one flow", result, "≤ 1/3", share <= 1 / 3 and same)


def _tables(same):
    return "the same tables" if same else "OTHER TABLES"


def _scattered_stations(folder, count):
    """Write a file of stations spread evenly between 53° S and 53° N, and return its path."""
    draw, path = random.Random(0).uniform, Path(folder, f"{count}.csv")
    places = (
        f"s{k},{math.degrees(math.asin(draw(-0.8, 0.8))):.4f},{draw(-180, 180):.4f}\n" for k in range(count)
    )
    path.write_text("name,lat,lon\n" + "".join(places))
    return str(path)


def crowd():
    """Time two flows among 20,000 stations.

    `validate` reads the stations and plans nothing, so its extra time for many stations is that of reading.
    """
    keys = {
        "constellation": "starlink-1584",
        "start": "2024-06-10T08:23:00Z",
        "flows": [["s0", "s1"], ["s2", "s3"]],
    }
    with tempfile.TemporaryDirectory() as folder:
        few, many = ({**keys, "stations": _scattered_stations(folder, count)} for count in (4, 20_000))
        now, before, same = beside_baseline(many)
        alone_s = run_scenario("plan", few).cpu_s
        reading_s = run_scenario("validate", many).cpu_s - run_scenario("validate", few).cpu_s
        pass_s = _in_subprocess(_ground_pass_s, many)
    allowed_s = 2 * alone_s + reading_s + pass_s
    result = (
        f"{now.cpu_s:.1f} s of CPU against {before.cpu_s:.0f} s at {BASELINE}, {_tables(same)}. The flows "
        f"alone take {alone_s:.1f} s, reading {reading_s:.1f} s, and a plain pass {pass_s:.1f} s"
    )
    met = now.cpu_s <= allowed_s and same
    row("two flows among 20,000 stations, two minutes", result, f"≤ {allowed_s:.1f} s", met)


def _ground_pass_s(scenario):
    """Time the least work that ground.csv needs.

    That is to find each station's nearest satellite at each step with a k-d tree, with no elevation mask.
    """
    from scipy.spatial import KDTree

    from spacenet.planning.timeline import load_world
    from spacenet.scenario.loading import load_scenario

    world = load_world(load_scenario(scenario))[0]
    skies_km = [world.constellation.position_ecef_km(time_s) for time_s in world.times_s]
    started_s, previous = time.process_time(), -1
    with tempfile.TemporaryFile("w") as file:
        for step, sky_km in enumerate(skies_km):
            nearest = KDTree(sky_km).query(world.sites.position_km)[1]
            file.writelines(
                f"{step},{station},{nearest[station]}\n" for station in (nearest != previous).nonzero()[0]
            )
            previous = nearest
    return time.process_time() - started_s


def _shell(satellites, **keys):
    shell = {
        "satellites": satellites,
        "planes": math.isqrt(satellites),
        "altitude_km": 550,
        "inclination_deg": 53,
    }
    return {"constellation": {"shells": [shell]}, "stations": ATLANTIC, **keys}


def shell():
    cost = run_scenario("plan", _shell(40_000))
    row(
        "DoTD on a shell of 40,000, two minutes",
        cost,
        "≤ 120 s, ≤ 4 GB",
        cost.cpu_s <= 120 and cost.peak_mb <= 4000,
    )


def shell_baseline():
    now, before, same = beside_baseline(_shell(40_000))
    row(
        "DoTD on a shell of 40,000, two minutes",
        f"{now} against {before} at {BASELINE}, {_tables(same)}",
        "",
        same,
    )


def estimates():
    real = {"constellation": {"elements": str(data(STARLINK))}, "stations": ATLANTIC}
    cities = {"stations": str(data(CITIES)), "duration": "10min"}
    scenarios = {
        "10,744 satellites, ten minutes": {**real, "duration": "10min"},
        "10,744 satellites, 100 cities, a minute": {**real, **cities, "duration": "1min"},
        "1,600 satellites, 100 cities, ten minutes": _shell(1600, **cities),
        "900 satellites, two hours": _shell(900, duration="2h"),
        "20,000 satellites": _shell(20_000),
        "20,000 satellites, `greedy`": _shell(20_000, topology={"algorithm": "greedy"}),
        "2,500 satellites, a slew limit": _shell(2500, topology={"max_slew_deg_per_s": 5}),
    }
    for name, scenario in scenarios.items():
        estimate = re.search(r"about (.*? [MG]B)", run_scenario("validate", scenario).output)[1]
        cost = run_scenario("plan", scenario)
        row(f"estimate for {name}", f"{estimate}; measured {cost.cpu_s:.0f} s and {cost.peak_mb:,.0f} MB")


def spanner():
    cost = plan(data(STARLINK), "--algorithm", "spanner")
    row("ten minutes of 10,744 satellites, `spanner`", cost, "faster than real time", cost.wall_s < 600)


def start():
    help_s, plan_s = median_s("--help"), median_s("plan", "s4")
    row("`spacenet --help`", f"{help_s:.2f} s", "≤ 0.3 s", help_s <= 0.3)
    row("`spacenet plan s4`, after the first time", f"{plan_s:.1f} s", "≤ 3 s", plan_s <= 3)
    with tempfile.TemporaryDirectory() as empty:
        row("`spacenet plan s4`, the first time", f"{run('plan', 's4', NUMBA_CACHE_DIR=empty).wall_s:.1f} s")


def stations():
    for satellites, elements in (("907", data(PAPER)), ("10,744", data(STARLINK))):
        cost = plan(elements, stations=str(data(CITIES)), duration="1h")
        row(f"all 4,950 pairs of 100 cities, an hour at step 10 s, {satellites} satellites", cost)


def growth():
    """Time evenly spaced samples of one real constellation, so that only the number of satellites changes."""
    records = tle_records(data(STARLINK))
    print("\n| satellites | time | CPU | memory |\n|---:|---:|---:|---:|")
    for count in (100, 300, 1000, 3000, 6000, len(records)):
        with tempfile.TemporaryDirectory() as folder:
            sample = Path(folder, "sample.tle")
            sample.write_text("\n".join(records[k * len(records) // count] for k in range(count)))
            cost = plan(sample)
        print(
            f"| {count:,} | {cost.wall_s:.1f} s | {cost.cpu_s:.1f} s | {cost.peak_mb:,.0f} MB |", flush=True
        )


if __name__ == "__main__":
    run_parts(
        __doc__,
        (slot, pairs, seconds, crowd, shell, starlink, spanner, start, stations, estimates, growth),
        on_request=[shell_baseline],
    )
