#!/usr/bin/env python3
"""Run 1,584 BIRD routers for two minutes, three times, and print a Markdown table. Needs root, and 5 GB."""

import itertools
from datetime import datetime

from common import row, run_parts
from watched_run import at_most, emulated, noting_stolen_cpu


def bird():
    for _ in range(3):
        _bird_once()


def _bird_once():
    settings = {"constellation": "starlink-1584", "emulation.nodes": "all", "emulation.routing": "bird"}
    with emulated("s4", settings, elements=None) as run:
        figures, ping, label = run.emulation, run.ping, "1,584, BIRD"
        at_most(f"{label}: ready", figures["ready_s"], 200, " s", 0)
        row(f"{label}: stages of the start that took 2 s or more", _stages(run))
        lost_s = [f"{float(probe['time_s']):.1f}" for probe in run.rows("ping.csv") if not probe["rtt_ms"]]
        first_losses = f", first at {', '.join(lost_s[:8])} s" if lost_s else ""
        lost = f"{ping['lost']} of {ping['sent']}{first_losses}"
        row(f"{label}: probes lost", lost, "≤ 1%", ping["lost"] <= ping["sent"] / 100)
        drops = ", ".join(f"{cause} {count:,}" for cause, count in figures["drops"].items())
        row(f"{label}: drops of probes and of the transfer, by cause", drops)
        worst_s = figures["worst_lag_ms"] / 1000
        row(
            f"{label}: late steps",
            f"{figures['late_steps']} of {figures['steps_done']}, worst {worst_s:.1f} s"
            + ", CPU-limited" * figures["cpu_limited"],
        )
        row(f"{label}: round trip against the plan, median", f"{ping['median_error_ms']:.2f} ms")
        row(f"{label}: memory, teardown", f"{run.whole_mb / 1000:.1f} GB, {run.gone_s():.0f} s")


def _stages(run):
    """Return how long each stage of the start took, from the lines that the controller logs as they begin."""
    lines = [line.split(" ", 2) for line in (run.out / "logs" / "controller.log").read_text().splitlines()]
    ready = next(index for index, line in enumerate(lines) if line[-1].startswith("Ready after"))
    stages = [(datetime.fromisoformat(time), text) for time, _, text in lines[: ready + 1]]
    durations_s = {"Planning": run.emulation["ready_s"] - (stages[-1][0] - stages[0][0]).total_seconds()}
    for (began, text), (ended, _) in itertools.pairwise(stages):
        durations_s[text.partition(" (")[0]] = (ended - began).total_seconds()
    return "; ".join(f"{stage} {took_s:.0f} s" for stage, took_s in durations_s.items() if took_s >= 2)


if __name__ == "__main__":
    run_parts(__doc__, [bird], around=noting_stolen_cpu)
