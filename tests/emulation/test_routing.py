"""These tests cover handovers, link costs, stations and large networks, on real routers."""

import re
import subprocess

import pytest

import spacenet
from spacenet.emulation import selection
from spacenet.emulation.routing import link_state
from tests.emulation.rig import QUIET, Emulation, before_a_handover, eventually, least_error_ms, pinging, ring
from tests.emulation.timing import timing
from tests.support import events_of, rows, shared

pytestmark = pytest.mark.packets


def data_sent(net, node, peer):
    """Return tc's count of the packets, other than OSPF's, that the node has sent to the peer."""
    return int(re.search(r"(\d+) pkt", net.run(node, f"tc -s class show dev to-{peer}").stdout)[1])


def process_names(net, node):
    """Return the name of every process that the node can see."""
    names = net.run(node, "cat /proc/[0-9]*/comm /proc/self/comm").stdout.split()
    assert "cat" in names
    return names


@pytest.mark.alone
def test_make_before_break_has_the_adjacency_ready_yet_unused_and_loses_nothing(tmp_path):
    scenario, old, new = before_a_handover(2, duration=5, measure=pinging("10ms"))
    with spacenet.emulate(scenario, out=tmp_path) as net:
        assert net.status()["neighbours"]["west"] == {old: "Full", new: "Full"}
        assert data_sent(net, "west", new) == 0
        eventually(lambda: net.status()["neighbours"]["west"] == {new: "Full"})
        assert data_sent(net, "west", new) > 0
        net.wait()
    with timing():
        assert net.summary["flows"][0]["ping"]["lost"] == 0


@pytest.mark.alone
def test_a_link_that_is_made_while_zebra_is_held_up_still_gets_its_adjacency(tmp_path):
    scenario, _, new = before_a_handover(6, duration=10)
    with spacenet.emulate(scenario, out=tmp_path) as net:
        zebra_pid = int(net.run("west", "cat /run/frr/zebra.pid").stdout)
        net.run("west", f"kill -STOP {zebra_pid}")
        net.wait(2.5)
        device_while_held_up = net.run("west", f"ip address show dev to-{new}; kill -CONT {zebra_pid}").stdout
        with timing():
            eventually(lambda: net.status()["neighbours"]["west"].get(new) == "Full", 3)
    assert f"to-{new}" in device_while_held_up
    assert "inet" not in device_while_held_up


@pytest.mark.alone
def test_break_before_make_shows_the_outage(tmp_path):
    more = {"measure": pinging("10ms"), "emulation": {"handover": "break-before-make"}}
    scenario, old, _ = before_a_handover(1, duration=3, **more)
    with spacenet.emulate(scenario, out=tmp_path) as net:
        assert net.status()["neighbours"]["west"] == {old: "Full"}
        net.wait()
    lost_s = [float(row["time_s"]) for row in rows(tmp_path / "ping.csv") if not row["rtt_ms"]]
    assert lost_s
    with timing():
        assert all(0.7 < time_s < 2.7 for time_s in lost_s)


def test_a_station_carries_no_other_stations_traffic_even_as_a_short_cut(tmp_path):
    stations = {name: {"lat": 0, "lon": lon} for name, lon in (("west", 0), ("mid", 60), ("east", 120))}
    ground = {"min_elevation_deg": 5, "selection": "route"}
    with spacenet.emulate(ring(stations=stations, ground=ground), out=tmp_path) as net:
        status = net.status()
        assert all(flow["forwarding_path"] == flow["path"] != [] for flow in status["flows"])
        low, high = sorted(map(int, status["neighbours"]["mid"]))
        # After this fault, a path through `mid` would be far shorter than the path round the ring.
        net.fail(f"{low}:{low + 1}" if high - low < 6 else f"{high}:{high % 12 + 1}")
        eventually(lambda: net.run("west", "ping -c1 -W1 east").returncode == 0)
        assert len(net.status()["flows"][1]["path"]) > len(status["flows"][1]["path"])
        trace = net.run("west", "traceroute -q1 east").stdout
        assert " east " in trace.splitlines()[-1]
        assert " mid " not in trace
        assert net.run("mid", "cat /proc/sys/net/ipv4/ip_forward").stdout == "0\n"


@pytest.mark.parametrize("cost", ["hops", "score"])
def test_ospf_takes_the_path_that_the_planner_chose_for_the_cost(cost, tmp_path):
    def scenario(cost):
        return spacenet.load_scenario("s1", {"duration": 1, "emulation.cost": cost, "measure": QUIET})

    planned = spacenet.plan(scenario(cost))
    assert planned.path("sydney", "darwin") != spacenet.plan(scenario("delay")).path("sydney", "darwin")
    with spacenet.emulate(planned, out=tmp_path) as net:
        trace = net.run("sydney", "traceroute -q1 darwin").stdout
    assert [line.split()[1] for line in trace.splitlines()[1:-1]] == [
        f"sat-{number}" for number in planned.path("sydney", "darwin")
    ]


def test_packets_cross_the_papers_own_satellites(tmp_path):
    with Emulation("s4", tmp_path, "--elements", shared("elements/paper-907.tle")) as emulation:
        trace = emulation.ready().verb("exec", "new-york", "--", "traceroute", "-q1", "san-francisco").stdout
    hops = [line.split()[1] for line in trace.splitlines()[1:]]
    assert (hops[0], *hops[-2:]) == ("starlink-2658", "starlink-1814", "san-francisco")


@pytest.mark.long
@pytest.mark.alone
def test_adjacencies_survive_a_saturating_udp_flow_and_both_directions_are_measured(tmp_path):
    iperf = {"at": 0, "duration": 6, "protocol": "udp", "rate_mbps": 60, "direction": "both"}
    scenario = ring(duration=7, emulation={"max_rate_mbps": 2}, measure={"ping": None, "iperf": iperf})
    with spacenet.emulate(scenario, out=tmp_path) as net:
        first_neighbours = net.status()["neighbours"]
        assert set(first_neighbours["west"].values()) == {"Full"}
        while net.wait(net.time_s + 0.25) and net.time_s < 6:
            assert net.status()["neighbours"] == first_neighbours
        net.wait()
    transfers = net.summary["flows"][0]["iperf"]
    assert [(transfer["source"], transfer["predicted_mbps"]) for transfer in transfers] == [
        ("west", 2),
        ("east", 2),
    ]
    with timing():
        assert [transfer["mbps"] for transfer in transfers] == pytest.approx([2 * 1472 / 1514] * 2, rel=0.1)


@pytest.mark.alone
def test_flows_that_share_a_link_are_predicted_a_share_and_use_the_congestion_control_asked_for(tmp_path):
    scenario = ring(duration=4, east_lon=30, emulation={"routing": "static", "max_rate_mbps": 10})
    scenario["stations"]["twin"] = scenario["stations"]["west"]
    scenario["flows"] = [["west", "east"], ["twin", "east"]]
    scenario["measure"] = {
        "ping": None,
        "iperf": {"at": 0, "duration": 3, "congestion": "reno", "streams": 2},
    }
    with spacenet.emulate(scenario, out=tmp_path) as net:
        eventually(lambda: net.run("twin", "ss -ti").stdout.count("reno") >= 2)
        net.wait()
    last_seconds = rows(tmp_path / "iperf.csv")[-2:]
    assert [float(row["predicted_mbps"]) for row in last_seconds] == [5, 5]
    with timing():
        assert sum(float(row["mbps"]) for row in last_seconds) == pytest.approx(9.5, rel=0.3)


def test_a_path_of_more_than_64_hops_works_with_all_nodes_and_no_daemon(tmp_path):
    scenario = ring(140, east_lon=178, altitude_km=550, emulation={"nodes": "all", "routing": "static"})
    with spacenet.emulate(scenario, out=tmp_path) as net:
        assert len(net.status()["flows"][0]["forwarding_path"]) > 64
        assert net.run("west", "ping -c1 -W5 east").returncode == 0
        assert "ospfd" not in process_names(net, "west")
    assert net.summary["emulation"]["live_satellites"] == 140


@pytest.mark.long
@pytest.mark.alone
def test_a_large_ospf_network_keeps_its_flows_exact_while_the_background_replans(tmp_path, monkeypatch):
    monkeypatch.setattr(selection, "_MOST_FOREGROUND_ROUTERS", 0)
    monkeypatch.setattr(
        link_state.LinkStateRouter, "background_timers", link_state.Timers(2, 8, 3, 500, 1000)
    )
    shell = {"satellites": 48, "planes": 6, "altitude_km": 1500, "inclination_deg": 55}
    scenario = ring(east_lon=40, duration=5, emulation={"nodes": "all"}, measure=pinging("20ms"))
    scenario |= {"constellation": {"shells": [shell]}, "topology": {"interval": 2}}
    with spacenet.emulate(scenario, out=tmp_path) as net:
        assert process_names(net, "west").count("ospfd") == 50
        net.wait()
    with timing():
        assert net.summary["flows"][0]["ping"]["lost"] == 0
        assert least_error_ms(rows(tmp_path / "ping.csv")[-50:]) < 2
        assert not events_of(tmp_path, "not-converged")


def test_run_ends_a_command_at_its_timeout(tmp_path):
    with spacenet.emulate(ring(emulation={"routing": "static"}), out=tmp_path) as net:
        with pytest.raises(subprocess.TimeoutExpired):
            net.run("west", "sleep 600; true", timeout_s=0.2)
        eventually(lambda: "sleep" not in process_names(net, "west"))
    with pytest.raises(spacenet.RunError, match="has ended"):
        net.run("west", "true")
