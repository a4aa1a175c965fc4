#!/usr/bin/env python3
"""Run the emulator for real, and print Markdown tables. Needs root, and the public data in ../shared/data."""

import itertools
import math
import statistics

from common import ATLANTIC, PAPER, STARLINK, data, row, run_parts
from watched_run import at_most, emulated, noting_stolen_cpu


def s4():
    with emulated("s4", {}, memory_at_s=16) as run:
        at_most("S4: command to first ping", run.first_ping_s, 15, " s")
        at_most("S4: round trip against the plan, median", run.ping["median_error_ms"], 1, " ms", 2)
        _throughput("S4", run)
        at_most(
            f"S4: memory of all processes (PSS), {run.emulation['live_satellites']} live satellites",
            run.memory_mb,
            1000,
            " MB",
            0,
        )


def s4_uncapped():
    settings = {"duration": 41, "emulation.max_rate_mbps": None, "measure.iperf.duration": 30}
    for _ in range(3):
        with emulated("s4", settings) as run:
            _throughput("S4 with no cap, 30 s", run, 93)


def _throughput(label, run, least=70):
    iperf = run.flow["iperf"][0]
    share = 100 * iperf["mbps"] / iperf["predicted_mbps"]
    result = (
        f"{share:.1f}%: {iperf['mbps']:,.0f} of {iperf['predicted_mbps']:,.0f} Mbit/s"
        + ", CPU-limited" * run.emulation["cpu_limited"]
    )
    is_met = least <= share <= 105 and not run.emulation["cpu_limited"]
    row(f"{label}: iperf3 against the planned bottleneck", result, f"{least}% to 105%", is_met)


def handovers(names=("s4",)):
    trickle = {"at": 0, "duration": 149, "rate_mbps": 1}
    settings = {
        "duration": 150,
        "topology.interval": 30,
        "measure": {"ping": {"interval": 0.01}, "iperf": trickle},
    }
    for name in names:
        with emulated(name, settings) as run:
            ping, label, seconds = run.ping, f"{name.upper()}, 100 pings a second", run.rows("iperf.csv")
            changes = f"{len(run.events('handover'))} handovers"
            lost = f"{ping['lost_with_path']} of {ping['sent']:,}, over {changes}"
            row(
                f"{label}: lost while a path is planned",
                lost,
                "≤ 0.1%",
                ping["lost_with_path"] <= ping["sent"] / 1000,
            )
            errors = f"{ping['median_error_ms']:.2f} ms, {ping['p95_error_ms']:.2f} ms"
            met = ping["median_error_ms"] <= 0.5 and ping["p95_error_ms"] <= 2
            row(
                f"{label}: round trip against the plan, median and 95th percentile",
                errors,
                "≤ 0.5 ms, ≤ 2 ms",
                met,
            )
            is_open = (
                not run.flow["iperf"][0]["error"] and len(seconds) == 149 and float(seconds[-1]["mbps"]) > 0
            )
            row(
                f"{label}: a TCP connection from the start",
                "still open" if is_open else "broken",
                "open at the end",
                is_open,
            )


def break_before_make():
    settings = {
        "duration": 150,
        "topology.interval": 30,
        "emulation.handover": "break-before-make",
        "measure": {"ping": {"interval": 0.01}, "iperf": None},
    }
    with emulated("s4", settings) as run:
        label, ping = "S4, break-before-make", run.ping
        row(f"{label}: pings lost", f"{ping['lost']} of {ping['sent']:,}")
        is_lost = (not probe["rtt_ms"] for probe in run.rows("ping.csv"))
        outages_ms = [10 * len(list(probes)) for lost, probes in itertools.groupby(is_lost) if lost]
        changes = f"{len(run.events('handover'))} handovers and {len(run.events('replan')) - 1} re-plans"
        lengths = f"{statistics.median(outages_ms):.0f} ms, {max(outages_ms)} ms"
        row(f"{label}: outages over {changes}: count, median, longest", f"{len(outages_ms)}, {lengths}")


def loaded():
    medians_ms, marked = [], 0
    for _ in range(5):
        with emulated("s4", {"duration": 22}) as run:
            medians_ms.append(run.ping["under_load"]["median_rtt_ms"])
            marked += run.emulation["cpu_limited"]
    most_ms = run.ping["under_load"]["median_predicted_rtt_ms"] + 50
    result = f"{', '.join(f'{ms:.1f}' for ms in medians_ms)} ms; {marked} marked CPU-limited"
    row(
        "S4: median round trip during iperf3, five runs",
        result,
        f"≤ {most_ms:.1f} ms",
        max(medians_ms) <= most_ms,
    )


def short_steps():
    with emulated("s4", {"duration": 70, "step": 0.01}) as run:
        steps = run.emulation
        label = (
            f"S4, steps of 10 ms: late, with the {steps['skipped_steps']} skipped, of {steps['steps_done']:,}"
        )
        at_most(label, 100 * steps["late_steps"] / steps["steps_done"], 5, "%")


def handovers_all():
    handovers(("s1", "s2", "s3", "s4", "s5"))


def routers(routings=("isis", "bird"), names=("s1", "s2", "s3", "s4", "s5"), duration_s=150):
    """Run each routing through at least one re-plan, and whatever handovers come in that time."""
    measure = {"ping": {"interval": 0.01}, "iperf": None}
    settings = {"duration": duration_s, "topology.interval": min(30, duration_s // 2), "measure": measure}
    for routing, name in itertools.product(routings, names):
        with emulated(name, {**settings, "emulation.routing": routing}) as run:
            ping, error_ms = run.ping, run.ping["median_error_ms"]
            slowest_s = max((event["took_ms"] for event in run.events("reconverged")), default=0) / 1000
            row(
                f"{name.upper()} with {routing}, {duration_s} s: probes lost, and median against the plan",
                f"{ping['lost_with_path']} of {ping['sent']:,}, {error_ms:.2f} ms; "
                f"{len(run.events('handover'))} handovers, {len(run.events('replan')) - 1} re-plans, "
                f"slowest {slowest_s:.1f} s; ready in {run.emulation['ready_s']:.0f} s",
                "≤ 0.1%, ≤ 0.5 ms",
                ping["lost_with_path"] <= ping["sent"] / 1000 and error_ms <= 0.5,
            )


def routers_briefly():
    routers(duration_s=30)


def carrier():
    import spacenet

    plan = spacenet.plan(spacenet.load_scenario("s4", {"constellation.elements": str(data(PAPER))}))
    targets = [
        lambda path: path[0],
        lambda path: path[len(path) // 2],
        lambda path: f"{path[3]}:{path[4]}",
        lambda path: path[-1],
        lambda path: f"new-york:{path[0]}",
    ]
    times_s = [2 + 4 * index for index in range(len(targets))]
    paths = [plan.path("new-york", "san-francisco", time_s) for time_s in times_s]
    events = [
        {"at": at_s, "fail": target(path), "for": 2}
        for at_s, target, path in zip(times_s, targets, paths, strict=True)
    ]
    with emulated(
        "s4", {"duration": 22, "events": events, "measure": {"ping": {"interval": 0.01}, "iperf": None}}
    ) as run:
        lost_s = [float(probe["time_s"]) for probe in run.rows("ping.csv") if not probe["rtt_ms"]]
        worst_s = max(
            max([lost for lost in lost_s if at_s <= lost < at_s + 2], default=at_s) - at_s + 0.01
            for at_s in times_s
        )
        at_most(f"S4: traffic again after a lost carrier, worst of {len(events)} faults", worst_s, 1, " s", 2)


def whole(label, routing, elements=PAPER, ready_s=None, memory_gb=None, **settings):
    """Emulate two minutes of S4, including its re-plan, with every satellite live."""
    settings |= {"emulation.nodes": "all", "emulation.routing": routing}
    with emulated("s4", settings, elements=elements) as run:
        figures, gone_s = run.emulation, run.gone_s()
        met = figures["ready_s"] <= (ready_s or math.inf) and run.whole_mb <= 1000 * (memory_gb or math.inf)
        row(
            f"{label}: ready, memory, gone",
            f"{figures['ready_s']:.0f} s, {run.whole_mb / 1000:.2f} GB, {gone_s:.0f} s; "
            f"{figures['machines'][0]['workers']} workers" + _daemon_memory(figures["daemons"]),
            ", ".join(f"≤ {limit} {unit}" for limit, unit in ((ready_s, "s"), (memory_gb, "GB")) if limit),
            met,
        )
        late = ", ".join(
            f"{event['late_ms']:.0f} ms at {event['time_s']:g}" for event in run.events("late-step")[:12]
        )
        row(
            f"{label}: late steps; probes lost; median against the plan",
            f"{figures['late_steps']} of {figures['steps_done']} ({late or 'none'}), the slowest "
            f"{figures['worst_lag_ms']:.0f} ms; {run.ping['lost']} of {run.ping['sent']}; "
            f"{run.ping['median_error_ms']:.2f} ms",
        )


def _daemon_memory(daemons):
    return f"; {daemons['memory_mb'] / daemons['routers']:.2f} MB of daemons a router" if daemons else ""


def all_ospf():
    whole("907, FRR's OSPF", "ospf", ready_s=80)


def all_bird():
    whole("907, BIRD", "bird", ready_s=50, memory_gb=2.5)


def all_static():
    whole("907, static", "static", ready_s=30)
    whole("1,584, static", "static", None, 60, constellation="starlink-1584")


def largest():
    whole("10,744, static", "static", STARLINK, 300, 12, start=None)


def starlink():
    with emulated("s4", {"start": None, "stations": ATLANTIC}, elements=STARLINK) as run:
        label = f"corridor of {run.emulation['live_satellites']} in 10,744, New York to London: first ping"
        at_most(label, run.first_ping_s, 90, " s")


if __name__ == "__main__":
    parts = s4, loaded, s4_uncapped, short_steps, handovers, break_before_make, carrier
    parts += all_ospf, all_bird, all_static, largest, starlink
    run_parts(__doc__, parts, on_request=[handovers_all, routers, routers_briefly], around=noting_stolen_cpu)
