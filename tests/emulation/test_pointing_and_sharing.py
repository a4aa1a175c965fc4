"""These tests send packets over links that must point first, and over links that several flows share."""

import statistics

import pytest

import spacenet
from spacenet.experiments.carried import carry
from spacenet.experiments.demand import demand_matrix
from spacenet.planning.timeline import make_timeline
from tests.emulation.rig import TCP_SHARE, column, emulated, pinging, ring
from tests.emulation.timing import timing
from tests.support import rows

pytestmark = [pytest.mark.packets, pytest.mark.long, pytest.mark.alone]


def test_a_link_is_drained_before_it_breaks_and_carries_nothing_while_it_points(tmp_path):
    """A link of the short path ends at 5 s and is chosen again at 6 s. It points for 3 s and is up at 9 s."""
    low, high = sorted(map(int, spacenet.plan(ring(duration=1)).path("west", "east")[:2]))
    ring_links = [(number, number % 12 + 1) for number in range(1, 13)]
    lines = ["start_s,end_s,a,b", f"0,5,{low},{high}", f"6,,{low},{high}"]
    lines += [f"0,,{first},{second}" for first, second in ring_links if {first, second} != {low, high}]
    (tmp_path / "links.csv").write_text("\n".join(lines) + "\n")
    topology = {"algorithm": "file", "path": str(tmp_path / "links.csv"), "ports": 2, "acquisition": "3s"}
    scenario = ring(duration=14, topology=topology, measure=pinging("20ms"), emulation={"nodes": "all"})
    emulated(scenario, out := tmp_path / "run")
    short_ms, long_ms = (column(out, "ping.csv", "predicted_rtt_ms", at_s)[0] for at_s in (0, 6))
    assert long_ms > short_ms + 100
    with timing():
        assert all(probe["rtt_ms"] for probe in rows(out / "ping.csv"))
        assert min(column(out, "ping.csv", "rtt_ms", 4.2, 8.5)) > long_ms - 2
        for interval_s in ((0, 2.5), (12.5, 14)):
            assert statistics.median(column(out, "ping.csv", "rtt_ms", *interval_s)) == pytest.approx(
                short_ms, abs=2
            )


def test_tcp_flows_get_their_max_min_fair_rates(tmp_path):
    """One flow wants little, and another is limited by its ground link. The third takes what they leave."""
    (tmp_path / "links.py").write_text(
        "def orbit(km, db): return 12\ndef ground(km, db): return 30, 30 - 27 * db\n"
    )
    stations = {
        f"{side}{number}": {"lat": 0, "lon": lon} for side, lon in (("w", 0), ("e", 6)) for number in range(3)
    }
    flows = [[f"w{number}", f"e{number}"] for number in range(3)]
    demands_mbps = (1.5, 100, 100)
    transfers = [{"at": 0, "duration": 8, "flows": [flow]} for flow in flows]
    transfers[0]["rate_mbps"] = demands_mbps[0] * TCP_SHARE
    keys = {
        "stations": stations,
        "flows": flows,
        "links": {"isl": f"{tmp_path}/links.py:orbit", "ground": f"{tmp_path}/links.py:ground"},
        "events": [{"at": 0, "weather": "w1", "loss_db": 1}],
        "traffic": {"demands": [[*flow, mbps] for flow, mbps in zip(flows, demands_mbps, strict=True)]},
        "emulation": {"routing": "static"},
    }
    scenario = spacenet.load_scenario(
        ring(60, 6, 300, duration=9, measure={"ping": None, "iperf": transfers}, **keys)
    )
    fair_mbps = carry(make_timeline(scenario), demand_matrix(scenario)).with_ground_mbps
    assert fair_mbps == pytest.approx([1.5, 3, 7.5])
    emulated(scenario, out := tmp_path / "run")
    measured_mbps = [
        statistics.mean(column(out, "iperf.csv", "mbps", 2, 8, source=source)) for source, _ in flows
    ]
    with timing():
        assert sum(measured_mbps) == pytest.approx(fair_mbps.sum(), rel=0.1)
        assert measured_mbps == pytest.approx(fair_mbps * TCP_SHARE, rel=0.1)
