"""These tests check the package as a whole: its layers, its names and its wheel."""

import ast
import inspect
import os
import re
import subprocess
import sys
from collections import Counter

import networkx as nx
import pytest

import spacenet
from tests.support import ROOT, rows

LAYERS = [
    "cli",
    "api",
    "report",
    "experiments",
    "emulation",
    "results",
    "planning",
    "topology",
    "links",
    "orbits",
    "scenario",
    "readers",
    "common",
]
MODULES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): ast.parse(
        path.read_bytes()
    )
    for path in sorted((ROOT / "spacenet").rglob("*.py"))
}


def imported_by(tree):
    """Yield each module of SpaceNet that this one imports, even in a function or under TYPE_CHECKING."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names if alias.name in MODULES)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, "a relative import would escape these tests"
            for alias in node.names if node.module in MODULES else ():
                submodule = f"{node.module}.{alias.name}"
                yield submodule if submodule in MODULES else node.module


IMPORTS = nx.DiGraph([(name, imported) for name, tree in MODULES.items() for imported in imported_by(tree)])


def test_imports_only_go_down_the_layers():
    def rank(module):
        """Return the depth of a module's layer. A module in no layer, such as `errors`, is below them all."""
        layer = module.split(".")[1]
        return LAYERS.index(layer) if layer in LAYERS else len(LAYERS)

    assert {path.parent.name for path in ROOT.glob("spacenet/*/__init__.py")} == set(LAYERS) - {"api"}
    inner = IMPORTS.subgraph(set(MODULES) - {"spacenet", "spacenet.__main__"})
    assert [(name, imported) for name, imported in inner.edges if rank(imported) < rank(name)] == []


def test_no_module_imports_the_top_of_the_package():
    assert [name for name, imported in IMPORTS.edges if imported == "spacenet"] == []


def test_no_imports_go_round_in_a_circle():
    assert [group for group in nx.strongly_connected_components(IMPORTS) if len(group) > 1] == []


def test_every_class_has_a_name_of_its_own():
    classes = [node for tree in MODULES.values() for node in ast.walk(tree) if isinstance(node, ast.ClassDef)]
    names = Counter(node.name.lstrip("_") for node in classes)
    assert [name for name, uses in names.items() if uses > 1] == []


def identifiers_in(path):
    """Return every name that a Python file binds or uses, even inside an f-string."""
    fields = ("id", "arg", "attr", "name", "asname")
    return {getattr(node, field, None) for node in ast.walk(ast.parse(path.read_bytes())) for field in fields}


def test_nothing_is_named_one():
    """A name should say what it holds."""
    folders = ("routing", "scripts", "spacenet", "tests", "topologies")
    paths = [path for folder in folders for path in sorted((ROOT / folder).rglob("*.py"))]
    assert [str(path.relative_to(ROOT)) for path in paths if "one" in identifiers_in(path)] == []


def test_the_api_page_names_everything_public():
    page = (ROOT / "docs/reference/api.md").read_text(encoding="utf-8")
    names = list(spacenet.__all__)
    for owner in (spacenet.Plan, spacenet.Network, spacenet.Results):
        names += [
            f"{owner.__name__}.{name}" for name, _ in inspect.getmembers(owner) if not name.startswith("_")
        ]
    assert [
        name for name in names if f"`{name}" not in page or not getattr(spacenet, name.split(".")[0])
    ] == []


@pytest.mark.packets
def test_the_wheel_emulates_a_bundled_scenario_outside_the_checkout(tmp_path):
    subprocess.run(
        [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path], cwd=ROOT, check=True
    )
    (wheel,) = tmp_path.glob("*.whl")
    site = tmp_path / "site"
    subprocess.run(
        [sys.executable, "-m", "pip", "install", "-q", "--no-index", "--no-deps", "-t", site, wheel],
        check=True,
    )
    options = {"cwd": tmp_path, "env": {**os.environ, "PYTHONPATH": str(site)}, "text": True}
    assert str(site) in subprocess.check_output(
        [sys.executable, "-c", "import spacenet; print(spacenet)"], **options
    )
    subprocess.run(
        [site / "bin/spacenet", "emulate", "s4", "--duration", "1s", "--out", "run"], check=True, **options
    )
    subprocess.run([site / "bin/spacenet", "report", "run"], check=True, **options)
    probes = rows(tmp_path / "run/ping.csv")
    assert probes
    assert all(probe["rtt_ms"] for probe in probes)


def test_a_routing_protocol_is_named_only_in_its_own_package():
    """Only the registry, the scenario's default and the export of FRR's configuration may also name one."""
    allowed = (
        "emulation/routing/frr/",
        "emulation/routing/bird",
        "emulation/routing/__init__",
        "scenario/experiment",
        "report/export/containerlab",
    )
    sources = {str(path.relative_to(ROOT / "spacenet")): path for path in (ROOT / "spacenet").rglob("*.py")}
    naming_a_protocol = [
        name
        for name, path in sources.items()
        if re.search(r"(?i)ospf|\bis-?is\b|\bbird\b|224\.0\.0\.5", path.read_text("utf-8"))
    ]
    assert [name for name in naming_a_protocol if not name.startswith(allowed)] == []
