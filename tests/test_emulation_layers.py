"""Inside emulation/, only the lowest packages touch the kernel, and the rest waits on the run's clock."""

import ast
import re

from tests.support import ROOT

EMULATION = ROOT / "spacenet" / "emulation"
SOURCES = {str(path.relative_to(EMULATION)): path.read_text("utf-8") for path in EMULATION.rglob("*.py")}
SCRIPTS = (
    "machines/workers/remote_program.py",
    "measure/prober_process.py",
    "measure/udp_process.py",
    "routing/lock_watch_process.py",
)
"""These run in processes of their own with the standard library alone, so they can import nothing of ours."""
LOWER_LAYERS = ["machines", "dataplane", "nodes", "kernel"]


def imports_of(name):
    """Yield what a file imports from emulation/, as paths like kernel/tc."""
    for node in ast.walk(ast.parse(SOURCES[name])):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("spacenet.emulation."):
            module = node.module.removeprefix("spacenet.emulation.").replace(".", "/")
            yield from (f"{module}/{alias.name}" for alias in node.names)


def files_matching(pattern, outside):
    matching = {name for name, text in SOURCES.items() if re.search(pattern, text)}
    assert matching, "the pattern matches nothing, so it could not fail"
    return sorted(name for name in matching if not name.startswith(outside))


def test_the_lower_layers_import_only_downwards():
    for rank, layer in enumerate(LOWER_LAYERS):
        # The loose modules know nothing of a run, and a worker keeps a scratch folder as a controller does.
        allowed = (*LOWER_LAYERS[rank:], "call_marks/", "addresses/", "teardown/", "control/registry/")
        files = [name for name in SOURCES if name.startswith(f"{layer}/")]
        assert files
        assert [
            (name, used) for name in files for used in imports_of(name) if not used.startswith(allowed)
        ] == []


def test_nothing_above_the_machine_reaches_into_a_node_or_a_link():
    insides = ("kernel/netlink", "kernel/tc", "kernel/iproute", "kernel/namespaces", "kernel/sysctls")
    insides += ("nodes/namespace_node", "dataplane/local", "dataplane/wiring")
    above = [name for name in SOURCES if not name.startswith(tuple(LOWER_LAYERS))]
    assert [(name, used) for name in above for used in imports_of(name) if used.startswith(insides)] == []


def test_only_the_kernel_layer_makes_system_calls_by_hand():
    by_hand = (
        r"ctypes|fcntl\.ioctl|AF_NETLINK|os\.(sched_set|setpriority|pidfd_open)|(open|Path)\(f?\"/(proc|sys)"
    )
    assert files_matching(by_hand, outside=("kernel/", *SCRIPTS)) == []


def test_the_controller_the_routers_and_the_measurements_read_only_the_runs_clock():
    in_real_time = (*LOWER_LAYERS, *SCRIPTS, "clock.py", "launch.py", "control/", "cluster/")
    assert files_matching(r"time\.(monotonic|sleep|time)\b", outside=in_real_time) == []
