"""Tests the containerlab export against its documented format and FRR's own check, with no container."""

import re
import shlex
import shutil
import subprocess

import networkx as nx
import numpy as np
import pytest
import yaml

from spacenet.planning.corridor import corridor
from spacenet.planning.timeline import make_timeline
from spacenet.report.export.containerlab import containerlab_files
from spacenet.results.reading import Run
from spacenet.scenario.loading import load_scenario
from tests.report.runs import SCENARIO, flow_rows, make_plan, run_here
from tests.support import summary_of

SOURCE, DESTINATION = "b-a-b-b", "sao-paulo"


@pytest.fixture(scope="module")
def lab(planned, tmp_path_factory):
    folder = tmp_path_factory.mktemp("lab")
    result = run_here("export", planned, "--format", "containerlab", "--at", "65s", "--out", folder)
    assert "do not deploy" in result.stderr
    (file,) = folder.glob("*.clab.yml")
    return folder, yaml.safe_load(file.read_text())


def test_the_topology_has_the_documented_form(lab):
    folder, document = lab
    assert set(document) == {"name", "topology"}
    assert set(document["topology"]) == {"nodes", "links"}
    nodes = document["topology"]["nodes"]
    for name, node in nodes.items():
        assert re.fullmatch("[a-z][a-z0-9-]*", name)
        assert set(node) <= {"kind", "image", "group", "network-mode", "binds", "exec"}
        binds = {target: source for source, target, *_ in (bind.split(":") for bind in node["binds"])}
        assert all((folder / source).is_file() for source in binds.values())
        assert {"/etc/frr/frr.conf", "/etc/frr/daemons", shlex.split(node["exec"][0])[1]} <= set(binds)
    assert {link["mtu"] for link in document["topology"]["links"]} == {1500}
    ends = [end for link in document["topology"]["links"] for end in link["endpoints"]]
    assert len(set(ends)) == len(ends) == 2 * len(document["topology"]["links"])
    assert all(re.fullmatch(r"eth[1-9]\d*", end.split(":")[1]) and end.split(":")[0] in nodes for end in ends)


def test_its_costs_and_delays_give_the_planned_path(lab, planned):
    folder, document = lab
    graph = nx.DiGraph()
    for link in document["topology"]["links"]:
        for end, far_end in (link["endpoints"], link["endpoints"][::-1]):
            name, device = end.split(":")
            config, setup = (
                (folder / "nodes" / name / file).read_text() for file in ("frr.conf", "setup.sh")
            )
            cost = re.search(rf"interface {device}\n.*?ip ospf cost (\d+)", config, re.DOTALL)[1]
            delay_us, kbps = re.search(
                rf"dev {device} root netem delay (\d+)us rate (\d+)kbit", setup
            ).groups()
            graph.add_edge(
                name, far_end.split(":")[0], cost=int(cost), delay_us=int(delay_us), kbps=int(kbps)
            )
    row = flow_rows(planned)[13]
    path = nx.shortest_path(graph, SOURCE, DESTINATION, weight="cost")
    assert path[1:-1] == [f"sat-{number}" for number in row["path"].split()]
    assert nx.shortest_path(graph, DESTINATION, SOURCE, weight="cost") == path[::-1]
    assert nx.path_weight(graph, path, "delay_us") == pytest.approx(
        1000 * float(row["one_way_ms"]), abs=len(path) / 2
    )
    least_kbps = min(graph.edges[link]["kbps"] for link in nx.utils.pairwise(path))
    assert least_kbps == pytest.approx(1000 * float(row["bottleneck_mbps"]), abs=1)
    assert "net.ipv4.ip_forward=0" in (folder / "nodes" / SOURCE / "setup.sh").read_text()
    assert "net.ipv4.ip_forward=1" in (folder / "nodes" / path[1] / "setup.sh").read_text()


def test_the_nodes_are_those_that_an_emulation_starts(lab, measured):
    def satellites(names):
        return sorted(int(name[4:]) for name in names if name.startswith("sat-"))

    inside = corridor(make_timeline(load_scenario(SCENARIO)))
    assert satellites(lab[1]["topology"]["nodes"]) == (np.flatnonzero(inside[:240]) + 1).tolist()
    files, _ = containerlab_files(Run(measured), 0)
    names = {name.split("/")[1] for name in files if "/" in name}
    assert satellites(names) == summary_of(measured)["emulation"]["live"]


@pytest.mark.skipif(not shutil.which("vtysh"), reason="needs FRR")
def test_frr_and_the_shell_accept_the_files(lab):
    folder = lab[0] / "nodes"
    for node in (folder / SOURCE, next(folder.glob("sat-*"))):
        for command in (["vtysh", "--dryrun", "-f", node / "frr.conf"], ["sh", "-n", node / "setup.sh"]):
            result = subprocess.run(command, capture_output=True, text=True)
            assert result.returncode == 0, result.stdout + result.stderr


@pytest.mark.parametrize(
    ("queue", "frames"),
    [({"queue": "400ms"}, 500), ({"queue_bytes": 20_000}, 20), ({"queue_packets": 7}, 7)],
)
def test_links_have_the_scenario_s_mtu_and_buffer(tmp_path, queue, frames):
    """A frame is 1,000 bytes, so 10 Mbit/s puts one in flight every 800 µs."""
    emulation = {"mtu": 986, "max_rate_mbps": 10, "queue_discipline": "fq_codel", **queue}
    stations = {"host": {"lat": 0, "lon": 0}, "b": {"lat": 30, "lon": 30}}
    changes = {"stations": stations, "flows": None, "events": [], "duration": 5, "emulation": emulation}
    files, notes = containerlab_files(Run(make_plan(tmp_path / "run", SCENARIO, **changes)), 0)
    (topology,) = [yaml.safe_load(text)["topology"] for name, text in files.items() if name.endswith(".yml")]
    assert {link["mtu"] for link in topology["links"]} == {986}
    ends = {end.split(":")[0] for link in topology["links"] for end in link["endpoints"]}
    assert "host" not in ends, "containerlab would plug that link into the host itself"
    assert ends == set(topology["nodes"])
    netem_settings = re.findall(r"delay (\d+)us rate 10000kbit limit (\d+)", "".join(files.values()))
    assert len(netem_settings) == 2 * len(topology["links"])
    assert all(-0.01 < int(limit) - int(delay_us) / 800 - frames < 1.01 for delay_us, limit in netem_settings)
    assert "fq_codel" in notes[-1]


def test_the_lab_follows_or_names_each_key_of_the_links(tmp_path):
    emulation = {"queue_discipline": "codel", "ecn": True, "seed": 0, "serialisation": True}
    files, notes = containerlab_files(Run(make_plan(tmp_path / "run", SCENARIO, emulation=emulation)), 0)
    assert all("net.ipv4.tcp_ecn=1" in text for name, text in files.items() if name.endswith("setup.sh"))
    assert all(word in " ".join(notes) for word in ("emulation.seed", "mark no packets", "has codel"))
    assert "serialisation" not in " ".join(notes), "netem's rate adds it, as the scenario asks"
