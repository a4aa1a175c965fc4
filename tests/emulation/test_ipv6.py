"""These tests cover names, probes, transfers and counters with IPv6 alone. test_routers.py has dual stack."""

from types import SimpleNamespace

import pytest

import spacenet
from tests.emulation.rig import emulated, least_error_ms, pinging, ring
from tests.emulation.timing import timing
from tests.support import rows


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    udp = {"at": 0.5, "duration": 2, "protocol": "udp", "rate_mbps": 8, "direction": "reverse"}
    scenario = ring(
        east_lon=30,
        duration=5,
        emulation={"routing": "static", "ip": "v6", "max_rate_mbps": 4},
        measure={"ping": {"interval": "20ms"}, "iperf": [{"at": 0.5, "duration": 2}, udp]},
        events=[{"at": 4, "fail": "west", "for": 0.5}],
    )
    with spacenet.emulate(scenario, out=tmp_path_factory.mktemp("v6")) as net:
        observed = {
            "packets": net.run("east", "tcpdump -i any -n -c 2 --immediate-mode icmp6").stdout,
            "trace": net.run("west", "traceroute -q1 east").stdout,
            "ipv4": net.run("west", "ip -4 -o address; ip -4 route").stdout,
            "path": net.status()["flows"][0]["path"],
        }
        net.wait()
    return SimpleNamespace(**observed, folder=net.folder, summary=net.summary)


@pytest.mark.packets
@pytest.mark.alone
def test_names_resolve_to_ipv6_and_no_node_has_ipv4(run):
    hops = run.trace.splitlines()[1:]
    assert [hop.split()[1] for hop in hops[:-1]] == [f"sat-{number}" for number in run.path]
    assert "east (fd00::a00:2)" in hops[-1]
    assert [line.split()[3] for line in run.ipv4.splitlines()] == ["127.0.0.1/8"]


@pytest.mark.packets
@pytest.mark.alone
def test_probes_are_icmpv6_and_agree_with_the_plan(run):
    assert "fd00::a00:1 > fd00::a00:2: ICMP6, echo request" in run.packets
    probes = [row for row in rows(run.folder / "ping.csv") if row["rtt_ms"]]
    with timing():
        assert least_error_ms(probes) < 2


@pytest.mark.packets
@pytest.mark.alone
def test_transfers_fill_the_link_less_the_larger_headers(run):
    tcp, udp = run.summary["flows"][0]["iperf"]
    with timing():
        assert udp["mbps"] == pytest.approx(4 * 1452 / 1514, rel=0.1)
    assert tcp["mbps"] > 0


@pytest.mark.packets
@pytest.mark.alone
def test_only_the_flows_links_carry_data(run):
    path = {"west", "east", *map(str, run.path)}
    traffic = rows(run.folder / "traffic.csv")
    assert {row["from"] for row in traffic} == path
    assert not any(int(row["dropped_emulator"]) for row in traffic if row["packets"] == "0")


@pytest.mark.packets
@pytest.mark.alone
def test_a_probe_that_has_no_route_is_counted_once(tmp_path):
    scenario = ring(
        duration=2,
        emulation={"routing": "static", "ip": "v6"},
        measure=pinging("20ms"),
        events=[{"at": 0, "fail": "west", "for": 1}],
    )
    summary = emulated(scenario, tmp_path)
    with timing():
        assert summary["emulation"]["drops"]["no_route"] == summary["flows"][0]["ping"]["lost"] >= 50


def test_an_mtu_that_ipv6_forbids_is_refused():
    with pytest.raises(spacenet.InputError, match="IPv6 needs 1280"):
        spacenet.load_scenario("s3", {"emulation.ip": "dual", "emulation.mtu": 1279})
