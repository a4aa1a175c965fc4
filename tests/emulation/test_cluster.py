"""These tests measure delays and rates on a real cluster, whose machines are network namespaces."""

import statistics
from datetime import datetime, timedelta

import pytest

import spacenet
from tests.emulation.cluster_rig import ADDRESSES, running_cluster
from tests.emulation.rig import excess_ms, pinging, ring, saved
from tests.emulation.timing import timing
from tests.support import ROOT, events_of, rows, summary_of

pytestmark = [pytest.mark.packets, pytest.mark.long, pytest.mark.alone]

PROBED = pinging("20ms")
STATIC = {"routing": "static"}


@pytest.fixture(scope="module")
def s4_handover():
    """Return the options for 16 s of the scenario `s4`, with a handover after 8 s."""
    plan = spacenet.plan(spacenet.load_scenario("s4", {"duration": 300, "topology.interval": 600}))
    paths = [plan.path("new-york", "san-francisco", time_s) for time_s in plan.times_s]
    ends = [(path[0], path[-1]) for path in paths]
    at_s = next(time_s for time_s in range(8, 300) if ends[time_s] != ends[time_s - 1])
    start = datetime.fromisoformat(plan.summary["start"]) + timedelta(seconds=at_s - 8)
    return [
        "--duration=16",
        f"--set=start={start.isoformat()}",
        "--set=measure={ping: {interval: 0.01}, iperf: null}",
    ]


def assert_keeps_to_the_plan(run):
    """Check a run with the options of `s4_handover`, and return its summary's list of machines."""
    assert run.finish() == 0, run.stderr
    summary = summary_of(run.out)
    ping, machines = summary["flows"][0]["ping"], summary["emulation"]["machines"]
    assert events_of(run.out, "handover")
    assert ping["sent"] == 1600
    assert [machine["address"] for machine in machines] == list(ADDRESSES[1:])
    assert sum(machine["nodes"] for machine in machines) == summary["emulation"]["live_satellites"] + 2
    with timing():
        assert ping["lost"] <= ping["sent"] / 1000
        assert ping["median_error_ms"] <= 0.5
    return machines


def test_s4_keeps_to_the_plan_through_a_handover(cluster, s4_handover, tmp_path):
    with cluster.emulation("s4", tmp_path, *s4_handover) as run:
        machines = assert_keeps_to_the_plan(run)
    assert abs(machines[0]["nodes"] - machines[1]["nodes"]) <= 1
    assert 0 < machines[0]["crossing_links"] < machines[0]["nodes"] / 2
    # The machines share one wall clock, so the true offset is zero.
    assert all(abs(machine["clock_offset_ms"]) <= machine["clock_error_ms"] + 0.05 for machine in machines)
    assert list((tmp_path / "logs").glob("*.ospfd.log"))
    with timing():
        assert all(machine["clock_error_ms"] < 2 for machine in machines)
        # The machines' monotonic clocks are hours apart, and the probes must still be on time.
        assert float(rows(tmp_path / "ping.csv")[800]["time_s"]) == pytest.approx(8, abs=0.1)


def test_a_millisecond_between_the_machines_is_taken_off_the_links(s4_handover, tmp_path):
    with running_cluster(delay_ms=1) as distant, distant.emulation("s4", tmp_path, *s4_handover) as run:
        machines = assert_keeps_to_the_plan(run)
    with timing():
        assert list(machines[0]["delay_ms"].values()) == [pytest.approx(1, abs=0.2)]
        assert "is longer than" not in run.stderr


def test_a_delay_longer_than_the_links_is_warned_of_and_shows(tmp_path):
    scenario = saved(tmp_path, ring(east_lon=180, duration=3, emulation=STATIC, measure=PROBED))
    with running_cluster(delay_ms=20) as distant, distant.emulation(scenario, tmp_path / "run") as run:
        assert run.finish() == 0
    assert "is longer than that of 2 of the links" in run.stderr
    (between_ms,) = summary_of(run.out)["emulation"]["machines"][0]["delay_ms"].values()
    with timing():
        assert between_ms == pytest.approx(20, abs=0.5)
        # Neighbours in this ring are 14.5 ms apart, and the path crosses once each way. Cores that sleep this
        # long wake late, which only ever adds, so the quickest probes show the links' own delay.
        first_decile_ms = statistics.quantiles(excess_ms(rows(run.out / "ping.csv")), n=10)[0]
        assert first_decile_ms == pytest.approx(2 * (between_ms - 14.5), abs=1)


@pytest.mark.parametrize(
    "settings",
    [
        STATIC,
        {"routing": "bird", "ip": "dual"},
        {"routing": "isis", "workers": 2},
        {"routing": f"{ROOT}/routing/geographic.py:next_hops"},
    ],
    ids=["static", "bird", "isis", "function"],
)
def test_each_routing_carries_probes_and_transfers_both_ways(cluster, tmp_path, settings):
    # The links are idle for the first second, so that some probes show the delay without a queue.
    transfers = [{"at": 1, "duration": 4}, {"at": 6, "duration": 3, "protocol": "udp", "rate_mbps": 5}]
    more = {"flows": [["west", "east"], ["east", "west"]], "measure": {**PROBED, "iperf": transfers}}
    scenario = ring(east_lon=170, duration=10, emulation={**settings, "max_rate_mbps": 20}, **more)
    with cluster.emulation(saved(tmp_path, scenario), tmp_path / "run") as run:
        assert run.finish() == 0, run.stderr
    flows = summary_of(run.out)["flows"]
    assert [flow["ping"]["sent"] for flow in flows] == [500, 500]
    with timing():
        for flow in flows:
            tcp, udp = flow["iperf"]
            assert flow["ping"]["idle"]["median_error_ms"] < 1
            assert 8 < tcp["mbps"] < 20
            assert udp["mbps"] == pytest.approx(5, rel=0.05)
        # Every hop of the path counted the same datagrams, whichever machine shaped it.
        hops_mbps = [float(row["mbps"]) for row in rows(run.out / "traffic.csv") if row["time_s"] == "8"]
        assert len(hops_mbps) == 2 * (flows[0]["hops"] + 1)
        assert hops_mbps == [pytest.approx(5.2, rel=0.15)] * len(hops_mbps)


def test_a_terminal_keeps_its_timetable_on_a_machine_with_another_clock(cluster, tmp_path):
    with cluster.emulation("starlink-home", tmp_path, "--duration=8", "--set=measure.iperf=null") as run:
        assert run.finish() == 0, run.stderr
    probes = [probe for probe in rows(tmp_path / "ping.csv") if probe["rtt_ms"] and probe["predicted_rtt_ms"]]
    measured_ms, predicted_ms = (
        [float(probe[key]) for probe in probes] for key in ("rtt_ms", "predicted_rtt_ms")
    )
    with timing():
        assert statistics.mean(measured_ms) == pytest.approx(statistics.mean(predicted_ms), abs=2)
