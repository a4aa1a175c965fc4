"""These tests cover runs with no routing or a user's own, and the record of what any routing did."""

import json
import re
import textwrap
import threading

import pytest

import spacenet
from tests.emulation.rig import Emulation, before_a_handover, eventually, pinging, probes_between, ring, saved
from tests.emulation.timing import timing
from tests.support import ROOT, rows, summary_of

pytestmark = pytest.mark.packets
PROBED = pinging("20ms")


def own_routing(folder, code, **more):
    """Write the code to mine.py, and return the `emulation` section that routes with its `mine`."""
    (folder / "mine.py").write_text(textwrap.dedent(code).lstrip("\n"))
    return {"routing": f"{folder}/mine.py:mine", **more}


def forwarding_from_west(folder):
    return [row for row in rows(folder / "forwarding.csv") if row["source"] == "west"]


@pytest.mark.alone
def test_with_no_routing_a_program_reads_its_links_and_hears_of_changes_before_and_as_they_come(tmp_path):
    events = [{"at": 0.5, "fail": "east", "silent": True}]
    scenario, old, new = before_a_handover(2, duration=4, events=events, emulation={"routing": "none"})
    with spacenet.emulate(scenario, out=tmp_path) as net:
        assert net.run("west", "ip route").stdout == ""
        feed = json.loads(net.run("west", "cat /run/spacenet/links.json").stdout)
        links = {link["device"]: link for link in feed["links"]}
        assert {name: link["state"] for name, link in links.items()} == {
            f"to-{old}": "up",
            f"to-{new}": "spare",
        }
        link = links[f"to-{old}"]
        net.run("west", f"ip route add {link['address']} dev {link['device']}")
        net.run(old, f"ip route add {feed['address']} dev to-gs1")
        ping_output = net.run("west", f"ping -c3 -i.05 {link['peer']}").stdout
        least_ms = float(re.search(r"= ([\d.]+)/", ping_output)[1])
        with timing():
            assert least_ms == pytest.approx(2 * link["delay_ms"], abs=1.5)
        follow = "sed /gone/q < <(tail -n +1 -f /run/spacenet/changes.jsonl 2>&-)"
        followed = net.run("west", ["bash", "-c", follow])
        assert '"up"' in net.run("east", "cat /run/spacenet/links.json").stdout, "the fault is silent"
    changes = [json.loads(line) for line in followed.stdout.splitlines()]
    assert [
        (change["time_s"], change["device"], change["state"]) for change in changes if change["planned"]
    ] == [
        (2, f"to-{old}", "down"),
        (2, f"to-{new}", "up"),
    ]
    made_changes = {
        (change["device"], change["state"])
        for change in changes
        if not change["planned"] and change["time_s"] >= 2
    }
    assert made_changes == {(f"to-{new}", "up"), (f"to-{old}", "draining"), (f"to-{old}", "gone")}
    with timing():
        assert net.summary["warnings"] == []


@pytest.mark.alone
def test_the_bundled_daemon_moves_to_the_new_satellite_and_only_then(tmp_path):
    settings = {"routing": f"{ROOT}/routing/babel.py:Babel"}
    scenario, old, new = before_a_handover(3, duration=8, measure=PROBED, emulation=settings)
    with spacenet.emulate(scenario, out=tmp_path) as net:
        assert "proto bird" in net.run("west", "ip route").stdout
        assert net.run("west", "cat /proc/sys/net/ipv4/ip_forward").stdout == "0\n"
        net.wait()
    paths = [row["path"].split() for row in forwarding_from_west(tmp_path) if row["outcome"] == "delivered"]
    with timing():
        assert (paths[0][1], paths[-1][1]) == (old, new)
    usage = net.summary["emulation"]["daemons"]
    assert min(usage["packets"], usage["cpu_s"], usage["memory_mb"]) > 0
    assert (tmp_path / "routing/babel.py").read_bytes() == (ROOT / "routing/babel.py").read_bytes()
    early_probes = probes_between(tmp_path, 0, 2.9)
    with timing():
        assert all(probe["rtt_ms"] for probe in early_probes), "the hook keeps data off the spare link"


@pytest.mark.alone
def test_the_bundled_function_is_installed_as_it_was_planned(tmp_path):
    settings = {"routing": f"{ROOT}/routing/geographic.py:next_hops"}
    scenario, _, _ = before_a_handover(1, duration=2, measure=PROBED, emulation=settings)
    spacenet.plan(scenario, out=tmp_path / "plan")
    with spacenet.emulate(scenario, out=tmp_path / "run") as net:
        net.wait()
    planned, installed = (
        [row["path"] for row in forwarding_from_west(tmp_path / name)] for name in ("plan", "run")
    )
    assert installed == planned
    assert len(planned) == 2
    with timing():
        assert net.summary["flows"][0]["ping"]["lost"] == 0


@pytest.mark.alone
def test_weights_split_connections_and_the_corridor_has_the_long_path(tmp_path):
    code = """
        def mine(graph, destination):
            source = ({"west", "east"} - {destination}).pop()
            (first,), (last,) = graph[source], graph[destination]
            hops = {source: first, last: destination, first: {}}
            for turn, weight in ((1, 3), (-1, 1)):
                path = [str((int(first) - 1 + turn * hop) % 12 + 1) for hop in range(1, 12)]
                path = path[: path.index(last) + 1]
                hops[first][path[0]] = weight
                hops.update(zip(path, path[1:]))
            return hops
    """
    send = "for n in $(seq 600); do echo >/dev/udp/east/9; done"
    with spacenet.emulate(
        ring(duration=30, emulation=own_routing(tmp_path, code)), out=tmp_path / "run"
    ) as net:
        net.run("west", ["bash", "-c", send])
        net.wait(net.time_s + 0.2)
    heavy, light = forwarding_from_west(tmp_path / "run")
    assert [float(row["share"]) for row in (heavy, light)] == pytest.approx([0.75, 0.25], abs=0.005)
    traffic = rows(tmp_path / "run/traffic.csv")
    heavy_packets, light_packets = (
        sum(int(row["packets"]) for row in traffic if [row["from"], row["to"]] == hop)
        for hop in (branch["path"].split()[1:3] for branch in (heavy, light))
    )
    with timing():
        assert heavy_packets + light_packets == 600
        assert heavy_packets == pytest.approx(450, abs=55)


def test_a_loop_is_recorded_as_traceroute_sees_it(tmp_path):
    code = """
        def mine(graph, destination):
            (first,) = graph["west"]
            second = str(int(first) % 12 + 1)
            if destination == "west":
                return {second: first, first: "west"}
            return {"west": first, first: second, second: first}
    """
    with spacenet.emulate(
        ring(duration=20, emulation=own_routing(tmp_path, code)), out=tmp_path / "run"
    ) as net:
        trace = net.run("west", "traceroute -q1 -m3 east").stdout
    outward, homeward = rows(tmp_path / "run/forwarding.csv")
    assert (outward["outcome"], homeward["outcome"], homeward["path"]) == ("loop", "dead-end", "east")
    assert re.findall(r"sat-(\d+)", trace) == outward["path"].split()[1:]


@pytest.mark.alone
def test_a_silent_fault_is_a_black_hole_for_as_long_as_probes_are_lost(tmp_path):
    path = spacenet.plan(ring(duration=1)).path("west", "east")
    events = [{"at": 1, "fail": f"{path[0]}:{path[1]}", "silent": True}]
    with spacenet.emulate(ring(duration=6, events=events, measure=PROBED), out=tmp_path) as net:
        net.wait()
    first, hole, *_, last = forwarding_from_west(tmp_path)
    assert first["path"].split()[1:-1] == path
    assert (hole["outcome"], hole["path"].split()) == ("black-hole", ["west", *path[:2]])
    with timing():
        assert float(hole["time_s"]) == pytest.approx(1, abs=0.2)
        assert last["outcome"] == "delivered"
        flow = net.summary["flows"][0]
        assert 6 - flow["forwarding"]["delivered_s"] == pytest.approx(0.02 * flow["ping"]["lost"], abs=0.5)


@pytest.mark.long
@pytest.mark.alone
def test_a_quiet_protocol_costs_its_hellos_whatever_data_flows(tmp_path):
    with spacenet.emulate(ring(duration=9, measure=pinging("5ms")), out=tmp_path) as net:
        adjacencies = sum(map(len, net.status()["neighbours"].values()))
        net.wait()
    # By 7 s the first flooding has been acknowledged. A hello that names one neighbour has 82 bytes.
    quiet_seconds = [row for row in rows(tmp_path / "routing.csv") if float(row["time_s"]) > 7]
    with timing():
        assert int(quiet_seconds[0]["packets"]) == pytest.approx(adjacencies, abs=4)
        assert int(quiet_seconds[0]["bytes"]) == 82 * int(quiet_seconds[0]["packets"])
    usage = net.summary["emulation"]["daemons"]
    assert usage["packets"] == sum(int(row["packets"]) for row in rows(tmp_path / "routing.csv"))
    assert 2 < usage["memory_mb"] / usage["routers"] < 30


_DAEMON = """
class mine:
    command = "ip route add default dev {{ links[0].device }}; exec sleep 600"
    def link_changed(self, node, link):
        %s
"""


@pytest.mark.parametrize(
    ("code", "message"),
    [
        (_DAEMON % "return 1 / 0", r"ZeroDivisionError.*\n.*mine.py, line 4: return 1 / 0"),
        (_DAEMON % "while True: pass", r"did not return within 1 s.\n.*mine.py, line 4"),
        (_DAEMON % "return 5", r"returned 5.*\n.*mine.py, line 3"),
        (_DAEMON % "return 'echo oh; exit 3'", r"status 3: echo oh; exit 3\n  oh\n.*mine.py, line 3"),
        (_DAEMON % "return 'sleep 600'", r"did not end within 1 s: sleep 600\n.*mine.py, line 3"),
        ("class mine:\n command = 'echo no; exit 4'", r"(?s)status 4.*mine.py, line 1.*daemon.log:\n  no"),
        ("class mine:\n command = 'true {{ nod.name }}'", r"'nod' is undefined.\n.*mine.py, line 1"),
        ("class mine:\n command = 'sleep 600'", r"no way between west and east within 2 s"),
        ("class mine:\n comand = 'x'", r"Did you mean 'command'.*\n.*mine.py, line 1"),
        ("class mine:\n command = 'x'\n files = {'../x': ''}", r"`files`.*\n.*mine.py, line 1"),
    ],
)
def test_a_broken_daemon_ends_the_run_with_its_file_and_line(code, message, tmp_path):
    settings = own_routing(tmp_path, code, plugin_timeout=1, converge_within=2)
    threads = threading.active_count()
    with (
        pytest.raises(spacenet.SpaceNetError, match=message),
        spacenet.emulate(ring(east_lon=20, emulation=settings, duration=2), out=tmp_path / "run"),
    ):
        pass
    eventually(lambda: threading.active_count() <= threads, 5)


def test_a_function_that_fails_only_at_an_injected_fault_ends_the_run_cleanly(tmp_path):
    code = """
        def mine(graph, destination):
            assert graph["east"], "east is cut off"
            return {}
    """
    scenario = saved(tmp_path, ring(duration=60, emulation=own_routing(tmp_path, code)))
    with Emulation(scenario, tmp_path / "run") as run:
        assert run.ready().verb("fail", "east").returncode == 1
        assert run.finish() == 1
    assert "mine.py, line 2" in run.stderr
    assert summary_of(run.out)["emulation"]["ended"] == "failed"
    assert not run.processes()


@pytest.mark.alone
def test_a_detour_is_not_blamed_on_the_machine(tmp_path):
    path = spacenet.plan(ring(duration=1)).path("west", "east")
    wrong_neighbour = str(2 * int(path[0]) - int(path[1]))
    scenario = ring(duration=3, measure=PROBED, emulation={"routing": "static"})
    with spacenet.emulate(scenario, out=tmp_path) as net:
        for node in range(int(path[0]), int(path[-1]) - 12, -1):
            onward = (node - 2) % 12 + 1
            route = f"10.0.0.2 via 10.128.0.{onward} dev to-{onward} onlink"
            assert net.run((node - 1) % 12 + 1, f"ip route replace {route}").returncode == 0
        net.wait()
    flow = net.summary["flows"][0]
    assert forwarding_from_west(tmp_path)[-1]["path"].split()[1:3] == [path[0], wrong_neighbour]
    assert flow["ping"]["median_error_ms"] > 50
    with timing():
        assert not [warning for warning in net.summary["warnings"] if "machine" in warning]


def test_what_a_daemon_sends_to_its_ipv4_group_is_control_traffic_and_not_data(tmp_path):
    code = """
        class mine:
            multicast_groups = ["224.0.0.9"]
            command = '''
                until ip route replace 224.0.0.9 dev {{ links[-1].device }}
                do sleep 0.1; done
                {% for link in links %}
                until ip route replace {{ link.address }} dev {{ link.device }}; do sleep 0.1; done
                {% endfor %}
                {% if not node.forwards %}
                ip route replace 10.0.0.0/24 via {{ links[0].address }}
                while sleep 0.1; do echo hello > /dev/udp/224.0.0.9/520; done
                {% endif %}
                exec sleep 600
            '''
    """
    scenario = ring(east_lon=1, duration=2, emulation=own_routing(tmp_path, code))
    with spacenet.emulate(scenario, out=tmp_path / "run") as net:
        net.wait()
    usage = net.summary["emulation"]["daemons"]
    assert usage["bytes"] == (14 + 20 + 8 + 6) * usage["packets"] > 0
    assert rows(tmp_path / "run/traffic.csv") == []
