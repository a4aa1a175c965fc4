"""Runs the real session, controller, routers and measurements on the fake clock and the fake machine."""

import contextlib
import gc
import sys
import tempfile
import types
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import spacenet
from spacenet.common.progress import no_progress
from spacenet.emulation.control import registry
from spacenet.emulation.selection import select_nodes
from spacenet.emulation.session import Session
from spacenet.emulation.summary import EmulationSummary
from spacenet.planning.timeline import make_timeline
from spacenet.results.folder import RunFolder
from tests.simulated.fake_clock import FakeClock
from tests.simulated.fake_machine import FakeMachine


class SimulatedRun(NamedTuple):
    net: spacenet.Network
    session: Session
    machine: FakeMachine
    scratch_parent: Path


@contextlib.contextmanager
def simulate(scenario, out, tick_s=0.25, machine_class=FakeMachine):
    """Do what `spacenet.emulate` does, without its checks of the host."""
    timeline = make_timeline(spacenet.load_scenario(scenario))
    selection = select_nodes(timeline, no_progress)
    summary = EmulationSummary(RunFolder.claim(out, "simulated"), timeline, selection.live, "relay", None)
    clock = FakeClock(tick_s)
    session = Session(timeline, selection, summary, clock)
    machines = []

    def make_machine(settings, _):
        machines.append(machine_class(clock, settings))
        return machines[0]

    # Only root can write /run. The path of a Unix socket must be short, as those of pytest are not.
    with tempfile.TemporaryDirectory() as parent, mock.patch.object(registry, "_PARENT", Path(parent)):
        error = None
        try:
            session.start(make_machine, "relay", clock.monotonic_s(), no_progress)
            yield SimulatedRun(spacenet.Network(session), session, machines[0], Path(parent))
        except BaseException as caught:
            error = caught
            raise
        finally:
            session.close(error)


def reachable_bytes(root):
    """Return the size of all that an object refers to, directly or not, without modules and classes."""
    module_globals = {
        id(vars(module)) for module in list(sys.modules.values()) if hasattr(module, "__dict__")
    }
    seen = {id(root): root}
    pending = [root]
    while pending:
        for referent in gc.get_referents(pending.pop()):
            is_shared = isinstance(referent, type | types.ModuleType) or id(referent) in module_globals
            if id(referent) not in seen and not is_shared:
                seen[id(referent)] = referent
                pending.append(referent)
    return sum(map(sys.getsizeof, seen.values()))
