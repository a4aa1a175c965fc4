"""Builds run folders for the tests of reports and exports."""

import csv
import json
from itertools import pairwise

from typer.testing import CliRunner

from spacenet.cli.main import app
from spacenet.planning.timeline import make_timeline
from spacenet.readers.files.cells import text_cell
from spacenet.report.inputs import open_inputs
from spacenet.report.page.document import make_plan as make_page_plan
from spacenet.report.page.document import make_results, page_html
from spacenet.results.folder import RunFolder
from spacenet.results.tables import COLUMNS
from spacenet.results.writing import write_plan
from spacenet.scenario.loading import load_scenario
from tests.support import rows, summary_of

MARKUP, ACCENTS, FORMULA = "<b>A & B</b>", "São Paulo", "=1,</script>$x^$"
FLOW = (MARKUP, ACCENTS)

SCENARIO = {
    "start": "2024-06-10T08:23:00Z",
    "duration": "5min",
    "step": "5s",
    "constellation": {
        "shells": [{"satellites": 240, "planes": 16, "altitude_km": 1200, "inclination_deg": 55}]
    },
    "stations": {
        MARKUP: {"lat": 40.7, "lon": -73.9},
        ACCENTS: {"lat": -23.55, "lon": -46.63, "elevation_m": 760},
        FORMULA: {"lat": 35.7, "lon": 139.7},
    },
    "flows": [FLOW, (FORMULA, MARKUP)],
    "topology": {"algorithm": "dotd", "interval": "2min", "horizon": "2min", "slot": "60s"},
    "ground": {"min_elevation_deg": 15},
    "events": [
        {"at": "50s", "weather": ACCENTS, "loss_db": 12, "for": "50s"},
        {"at": "150s", "fail": "7", "for": "50s"},
    ],
}


def make_plan(folder, scenario, algorithm=None, **changes):
    write_plan(
        RunFolder.claim(folder, "run"), make_timeline(load_scenario({**scenario, **changes}), algorithm)
    )
    return folder


def run_here(*arguments):
    """Run a `spacenet` command without the cost of a new process, and let its errors be raised."""
    return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)


def flow_rows(folder, flow=FLOW):
    path_rows = rows(folder / "paths.csv")
    return [row for row in path_rows if (row["source"].lstrip("'"), row["destination"].lstrip("'")) == flow]


def edit_summary(folder, **changes):
    RunFolder(folder, []).write("summary.json", json.dumps({**summary_of(folder), **changes}))


def append_rows(path, new_rows):
    with path.open("a", newline="", encoding="utf-8") as file:
        csv.writer(file, lineterminator="\n").writerows(new_rows)


def add_measurements(folder, steps=60):
    """Make a plan look like an emulation that stopped after `steps`, with figures that are easy to check.

    There is one probe in each step. One in ten is lost, one in ten is 3 ms late, and the rest are 0.25 ms
    late. iperf gets 80% of the planned rate for four seconds.
    """
    planned = flow_rows(folder)[:steps]
    pings = [("time_s", "source", "destination", "rtt_ms", "predicted_rtt_ms")]
    for step, row in enumerate(planned):
        if row["status"] != "ok":
            continue
        predicted_ms = 2 * float(row["one_way_ms"])
        rtt_ms = "" if step % 10 == 9 else predicted_ms + (3 if step % 10 == 4 else 0.25)
        pings.append((float(row["time_s"]) + 0.5, *FLOW, rtt_ms, predicted_ms))
    append_rows(folder / "ping.csv", pings)
    header = ("time_s", "source", "destination", "mbps", "predicted_mbps")
    append_rows(folder / "iperf.csv", [header, *((10 + second, *FLOW, 400, 500) for second in range(4))])
    events = map(json.loads, (folder / "events.jsonl").read_text(encoding="utf-8").splitlines())
    events = [*events, {"time_s": 20, "kind": "late-step", "late_ms": 80.0}]
    lines = [json.dumps(event) + "\n" for event in events if event["time_s"] < 5 * steps]
    (folder / "events.jsonl").write_text("".join(lines), encoding="utf-8")
    live = sorted({int(number) for row in rows(folder / "paths.csv") for number in row["path"].split()})
    complete = steps == 60
    emulation = {"nodes": "corridor", "shaper": "relay", "routing": "ospf", "ready_s": 6.5, "live": live}
    counts = {"late_steps": int(complete), "steps_done": steps * complete, "live_satellites": len(live)}
    edit_summary(folder, complete=complete, emulation={**emulation, **counts})
    return folder


def route_of(folder, step, flow=FLOW):
    return [flow[0], *flow_rows(folder, flow)[step]["path"].split(), flow[1]]


def add_load(folder):
    """Make a plan look like an emulation under load, on links of 100 Mbit/s.

    From 10 s to 14 s, TCP puts 60 Mbit/s on the path, but 95 Mbit/s on its second link. That link's queue
    grows by 10 ms and drops 5 packets in each second. The emulator drops 7 packets at the first link in the
    last second. From 20 s to 22 s, UDP runs in the reverse direction at 0.028 Mbit/s, and is cut short. A
    third transfer never runs.
    """
    add_measurements(folder)
    traffic = [COLUMNS["traffic.csv"], (3, *route_of(folder, 0)[:2], 0.004, 0, 0, 100, 5, 0, 0, 0, 0, 0)]
    for second in range(4):
        for hop, (a, b) in enumerate(pairwise(route_of(folder, 2))):
            mbps, queue_ms, queue_drops = (95, 10 + 10 * second, 5) if hop == 1 else (60, 0.1, 0)
            emulator_drops = 7 * (hop == 0 and second == 3)
            drops = (queue_drops, 0, 0, emulator_drops)
            traffic.append((11 + second, a, b, mbps, queue_ms, queue_drops, 100, 5000, *drops, 0))
            traffic.append((11 + second, b, a, 0.5, 0, 0, 100, 2500, 0, 0, 0, 0, 0))
    traffic.append((21, *route_of(folder, 4)[:-3:-1], 0.028, 3, 2, 0.04, 3, 0, 2, 0, 0, 0))
    traffic.append(
        (22, text_cell(FORMULA), route_of(folder, 4, SCENARIO["flows"][1])[1], 0, 900, 4, 0, 0, 0, 0, 4, 0, 0)
    )
    append_rows(folder / "traffic.csv", traffic)
    (folder / "iperf.csv").unlink()
    tcp = [(10 + second, *FLOW, 60, 100, "", "", second) for second in range(4)]
    udp = [(20 + second, *FLOW[::-1], 0.028, 0.03, 1, 1.5 + second, "") for second in range(2)]
    append_rows(folder / "iperf.csv", [COLUMNS["iperf.csv"], *tcp, *udp])

    def entry(flow, at_s, status, **figures):
        unknown = dict.fromkeys(["mbps", "predicted_mbps", "datagrams_lost", "jitter_ms", "retransmits"])
        times = {"at_s": at_s, "duration_s": 4, "planned_s": 4, "status": status}
        return {"source": flow[0], "destination": flow[1], "protocol": "udp", **times, **unknown, **figures}

    summary = summary_of(folder)
    summary["flows"][0]["iperf"] = [
        entry(FLOW, 10, "complete", protocol="tcp", congestion="bbr", mbps=60, retransmits=6),
        entry(FLOW[::-1], 20, "cut-short", mbps=0.028, datagrams_sent=8, datagrams_lost=2, jitter_ms=2.0),
        entry(FLOW, 30, "not-run", error="<b>no route</b>"),
    ]
    drops = {"queue": 20, "random": 2, "down": 4, "no_route": 11, "emulator": 7}
    summary["emulation"] |= {"ended": "finished", "skipped_steps": 3, "drops": drops}
    edit_summary(folder, **summary)
    return folder


def write_report(folder, **choices):
    """Write the folder's report page, and return its URL."""
    inputs = open_inputs(folder, **choices)
    plan = make_page_plan(inputs)
    (folder / "report.html").write_text(page_html(inputs, plan, make_results(inputs, plan)), encoding="utf-8")
    return (folder / "report.html").as_uri()
