"""These tests take each built-in daemon through a dual-stack run: a handover, a fault, and its own death."""

import os
from types import SimpleNamespace

import pytest

import spacenet
from spacenet.emulation import checks, selection
from spacenet.emulation.routing import bird
from tests.emulation.rig import before_a_handover, eventually, least_error_ms, pinging, probes_between
from tests.emulation.timing import timing
from tests.support import events_of

DAEMONS = {
    "ospf": ("/run/frr/ospf6d", "Full"),
    "isis": ("/run/frr/isisd", "Up"),
    "bird": ("/run/bird/bird", "Full"),
}
"""Each routing has the path of its PID file, less the suffix, and its word for a working adjacency."""
PING_BOTH = "ping -4 -c1 -W1 east && ping -6 -c1 -W1 east"


def follows_the_plan(net):
    flow = net.status()["flows"][0]
    return flow["forwarding_path"] == flow["path"] != []


@pytest.fixture(scope="module", params=DAEMONS)
def run(request, tmp_path_factory):
    emulation = {"routing": request.param, "mtu": 1280, "ip": "dual", "dead": 3}
    scenario, old, new = before_a_handover(1, duration=40, emulation=emulation, measure=pinging("10ms"))
    observed = SimpleNamespace(
        routing=request.param, old=old, new=new, out=tmp_path_factory.mktemp("routers")
    )
    with pytest.raises(spacenet.RunError) as death, spacenet.emulate(scenario, out=observed.out) as net:  # noqa: PT012
        observed.first_neighbours = net.status()["neighbours"]["west"]
        observed.routes = net.run("west", "ip route; ip -6 route | grep via").stdout.splitlines()
        eventually(lambda: old not in net.status()["neighbours"]["west"], 15)
        net.wait(net.time_s + 0.3)
        observed.calm_until_s = net.time_s - 0.2
        path = net.status()["flows"][0]["path"]
        net.fail(f"{path[1]}:{path[2]}", silent=True)
        eventually(lambda: follows_the_plan(net) and net.run("west", PING_BOTH).returncode == 0, 20)
        net.run(3, f"kill -9 $(cat {DAEMONS[request.param][0]}.pid)")
        net.wait(net.time_s + 5)
    observed.death = str(death.value)
    return observed


@pytest.mark.packets
@pytest.mark.alone
def test_the_daemon_alone_fills_the_table_and_has_the_spare_adjacent(run):
    assert all(f" proto {run.routing}" in route for route in run.routes)
    # These were read in the one second before the handover.
    with timing():
        assert run.first_neighbours == dict.fromkeys((run.old, run.new), DAEMONS[run.routing][1])
        assert len(run.routes) == 2 * 13
        assert all(f"dev to-{run.old} " in route for route in run.routes)


@pytest.mark.packets
@pytest.mark.alone
def test_a_handover_loses_nothing_and_ends_on_the_planned_path(run):
    probes = probes_between(run.out, 0, run.calm_until_s)
    assert len(probes) > 100
    with timing():
        assert all(row["rtt_ms"] for row in probes)
        assert least_error_ms(probes[-10:]) < 2


@pytest.mark.packets
@pytest.mark.alone
def test_only_the_dead_timer_finds_a_silent_fault(run):
    took_ms = {event["cause"]: event["took_ms"] for event in events_of(run.out, "reconverged")}
    with timing():
        assert took_ms["handover"] < 1900 < took_ms["fault"]


@pytest.mark.packets
@pytest.mark.alone
def test_a_dead_daemon_is_named_with_its_log(run):
    name = os.path.basename(DAEMONS[run.routing][0])
    assert f"{name} on sat-3 was killed by signal 9" in run.death
    assert (run.out / f"logs/sat-3.{name}.log").read_text()


@pytest.mark.parametrize(("version", "complaint"), [(None, "bird2"), ("2.0.8", "too old"), ("2.14", None)])
def test_a_missing_or_old_bird_stops_only_a_run_that_needs_it(version, complaint, tmp_path, monkeypatch):
    program = tmp_path / "bird"
    program.write_text(f"#!/bin/sh\necho BIRD version {version} >&2\n")
    program.chmod(0o755)
    monkeypatch.setattr(bird, "_find_bird", lambda: version and str(program))
    for scenario in (None, spacenet.load_scenario("s3", {"emulation.routing": "bird"})):
        check = next(check for check in checks.host_checks(scenario) if check.name == "bird")
        assert check.needed == (scenario is not None)
        if complaint:
            assert complaint in check.lack
        else:
            assert check.lack is None


@pytest.mark.packets
@pytest.mark.alone
def test_a_protocol_left_to_itself_has_the_users_timers_on_every_router(tmp_path, monkeypatch):
    monkeypatch.setattr(selection, "_MOST_FOREGROUND_ROUTERS", 0)
    timers = {"dead": 2, "retransmit": 7, "spf_delay": "300ms", "spf_hold": "400ms"}
    emulation = {"cost_updates": "once", "background_routers": False, "nodes": "all", **timers}
    scenario, *_ = before_a_handover(1, east_lon=1, duration=3, emulation=emulation, measure=pinging("20ms"))
    with spacenet.emulate(scenario, out=tmp_path) as net:
        config = net.run(10, "vtysh -c 'show running-config'").stdout
        net.wait()
    for setting in ("dead-interval 2", "retransmit-interval 7", "spf 300 400 400"):
        assert setting in config
    (event,) = events_of(tmp_path, "reconverged")
    assert event["took_ms"] > 300
    with timing():
        assert net.summary["flows"][0]["ping"]["lost"] == 0


@pytest.mark.parametrize(
    ("key", "value", "complaint"),
    [
        ("cost_updates", "never", "needed, once, or a duration"),
        ("cost_updates", 0, "needed, once, or a duration"),
        ("dead", "1s", "2 to 100 whole hellos"),
        ("dead", "2.5s", "2 to 100 whole hellos"),
    ],
)
def test_a_setting_that_no_router_could_follow_is_refused(key, value, complaint):
    with pytest.raises(spacenet.InputError, match=f"emulation.{key}.*{complaint}"):
        spacenet.load_scenario("s3", {f"emulation.{key}": value})
