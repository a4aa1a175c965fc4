"""These tests examine one run on netem, with OSPF, a handover and a transfer.

The run is under QEMU if this kernel lacks netem.
"""

import csv
import json
import statistics
import sys

import pytest

from tests.emulation import guest
from tests.emulation.rig import TCP_SHARE, before_a_handover, excess_ms
from tests.emulation.timing import timing

pytestmark = [pytest.mark.packets, pytest.mark.long, pytest.mark.alone]

# The guest shares no folder that it can write, so the results come back on its console.
PROGRAM = """
import json, sys, tempfile, spacenet
with spacenet.emulate(json.loads(sys.argv[1]), out=tempfile.mkdtemp()) as net:
    net.wait()
names = ("summary.json", "events.jsonl", "ping.csv", "iperf.csv", "traffic.csv")
print("FOUND", json.dumps({name: (net.folder / name).read_text() for name in names}))
"""


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    """Return the text of the run folder's files, by name."""
    emulation = {
        "shaper": "netem",
        "max_rate_mbps": 0.5,
        "queue": "300ms",
        "hello": 3,
        "converge_within": 300,
    }
    measure = {"ping": {"interval": "200ms"}, "iperf": {"at": 5, "duration": 14}}
    scenario, *_ = before_a_handover(12, 8, east_lon=20, duration=20, emulation=emulation, measure=measure)
    # On an emulated processor, compiling the planner would take far longer than running it uncompiled.
    argv = ["env", "NUMBA_DISABLE_JIT=1", sys.executable, "-c", PROGRAM, json.dumps(scenario, default=str)]
    output = guest.run_with_netem(argv, tmp_path_factory.mktemp("guest"))
    assert "FOUND " in output, output
    return json.loads(output.partition("FOUND ")[2].splitlines()[0])


def table(run, name):
    return list(csv.DictReader(run[name].splitlines()))


def test_ospf_follows_the_handover_and_every_probe_has_a_row(run):
    summary = json.loads(run["summary.json"])
    kinds = [json.loads(line)["kind"] for line in run["events.jsonl"].splitlines()]
    assert (summary["complete"], summary["emulation"]["shaper"]) == (True, "netem")
    assert {"handover", "reconverged"} <= set(kinds)
    assert len(table(run, "ping.csv")) == 100
    drops = summary["emulation"]["drops"]
    assert drops["queue"] > 0
    with timing():
        assert "not-converged" not in kinds
        assert drops["queue"] == sum(drops.values())


def test_the_round_trip_is_the_plans_and_under_cubic_the_buffer_more(run):
    def median_excess_ms(start_s, end_s):
        probes = [
            row for row in table(run, "ping.csv") if start_s < float(row["time_s"]) < end_s and row["rtt_ms"]
        ]
        return statistics.median(excess_ms(probes))

    # QEMU's emulated processor takes some milliseconds over a path.
    with timing():
        assert 0 <= median_excess_ms(0, 5) < 15
        assert 150 < median_excess_ms(8, 19) < 350


def test_the_transfer_keeps_the_rate_through_the_handover(run):
    assert len({row["to"] for row in table(run, "traffic.csv") if row["from"] == "west"}) == 2
    seconds_mbps = [float(row["mbps"]) for row in table(run, "iperf.csv")]
    with timing():
        assert statistics.mean(seconds_mbps[1:]) == pytest.approx(0.5 * TCP_SHARE, rel=0.1)
