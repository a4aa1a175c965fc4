"""This module builds a real cluster out of network namespaces that have no route out.

The cluster has a head and two other machines, whose monotonic clocks differ.
"""

import contextlib
import os
import subprocess
import tempfile
import uuid
from itertools import combinations
from pathlib import Path

from spacenet.emulation.dataplane.state import Direction, LinkState, Phase
from spacenet.emulation.kernel.namespaces import new_network
from tests.emulation.link_trials import chain
from tests.emulation.rig import Emulation, eventually, host_state, marked_processes
from tests.support import COMMAND, environment

HEAD, FIRST, SECOND = range(3)
ADDRESSES = ("10.0.0.1", "10.0.0.2", "10.0.0.3")
CLOCK_LEADS_S = (0, 1000, 50_000)


class Switched:
    """This underlay is three namespaces on a bridge, with an MTU of 1,500."""

    def __init__(self, stack):
        descriptors = [new_network() for _ in range(4)]
        for descriptor in descriptors:
            stack.callback(os.close, descriptor)
        *self.files, self._switch = (f"/proc/{os.getpid()}/fd/{descriptor}" for descriptor in descriptors)
        self._ip(self._switch, "link add br0 up type bridge")
        for number, (file, address) in enumerate(zip(self.files, ADDRESSES, strict=True)):
            self._ip(self._switch, f"link add p{number} up master br0 type veth peer eth0 netns {file}")
            self._ip(file, f"address add {address}/24 dev eth0", "link set eth0 up", "link set lo up")

    def connect(self, machine, is_connected):
        """Put the machine on the bridge or take it off. Its device keeps its carrier in both cases."""
        self._ip(self._switch, f"link set p{machine} {'master br0' if is_connected else 'nomaster'}")

    @staticmethod
    def _ip(file, *commands):
        subprocess.run(
            ["nsenter", f"--net={file}", "ip", "-batch", "-"],
            input="\n".join(commands),
            text=True,
            check=True,
        )


class Distant:
    """This underlay is three namespaces with a one-way delay, made by the relay, between each pair."""

    def __init__(self, stack, delay_ms):
        machine = stack.enter_context(chain("relay", 3)).machine
        direction = Direction(round(1000 * delay_ms), 10_000, 0, 10**7, 64)
        machine.dataplane().apply(
            dict.fromkeys(combinations(range(3), 2), LinkState(Phase.UP, (direction,) * 2))
        )
        for node in range(3):
            machine.set_routes(node, {peer: peer for peer in range(3) if peer != node})
        self.files = [machine.entry(node).namespace_files[0] for node in range(3)]


class Cluster:
    """This class runs `spacenet cluster` for each machine, in that machine's namespace of the underlay.

    `private` is a folder whose files only the head can see.
    """

    def __init__(self, stack, underlay):
        self._stack = stack
        self.underlay = underlay
        self.folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        self.credentials = self.folder / "credentials"
        self.private = self.folder / "private"
        self.private.mkdir()
        self.options = ["--cluster", ADDRESSES[HEAD], "--credentials", str(self.credentials)]
        self.marks = {}
        self.processes = {}
        self.start(HEAD)
        self.await_line(HEAD, "listens")
        for machine in (FIRST, SECOND):
            self.start(machine)
        for machine in (FIRST, SECOND):
            self.await_line(machine, "Joined")

    def inside(self, machine):
        """Return the prefix that runs a command on the machine."""
        return ["nsenter", f"--net={self.underlay.files[machine]}"]

    def start(self, machine):
        verb = ["start"] if machine == HEAD else ["join", ADDRESSES[HEAD]]
        argv = [*COMMAND, "cluster", *verb, "--listen", ADDRESSES[machine], "--credentials", self.credentials]
        if machine != HEAD:
            clock = ["--time", f"--monotonic={CLOCK_LEADS_S[machine]}"] * os.path.exists("/proc/self/ns/time")
            hide = ["sh", "-c", 'mount -n -t tmpfs none "$0" && exec "$@"', self.private]
            argv = ["unshare", "--mount", *clock, *hide, *argv]
        self.marks[machine] = uuid.uuid4().hex
        with open(self.folder / f"{machine}.log", "w") as log:
            self.processes[machine] = process = subprocess.Popen(
                [*self.inside(machine), *argv],
                stdout=log,
                stderr=log,
                env=environment(CLUSTER_MARK=self.marks[machine], TMPDIR=str(self.folder)),
            )
        self._stack.callback(process.wait, 60)
        self._stack.callback(process.terminate)

    def log(self, machine):
        return (self.folder / f"{machine}.log").read_text()

    def await_line(self, machine, text, times=1):
        eventually(
            lambda: self.log(machine).count(text) >= times or self.processes[machine].poll() is not None
        )
        assert self.log(machine).count(text) >= times, self.log(machine)

    def is_idle(self, machine):
        """Return whether the machine has neither a process of a run nor a tunnel."""
        descendants = marked_processes(self.marks[machine]).keys() - {self.processes[machine].pid}
        return all(map(_is_resource_tracker, descendants)) and not self.listening(machine, "udp")

    def listening(self, machine, protocol):
        sockets = subprocess.check_output([*self.inside(machine), "ss", "-Hln", f"--{protocol}"], text=True)
        return [line.split()[3] for line in sockets.splitlines()]

    def emulation(self, scenario, out, *arguments, **options):
        return Emulation(scenario, out, *self.options, *arguments, prefix=self.inside(HEAD), **options)

    def spacenet(self, machine, *arguments, **env):
        argv = [*self.inside(machine), *COMMAND, *map(str, arguments)]
        return subprocess.run(
            argv, capture_output=True, text=True, env=environment(**env), timeout=300, cwd=self.folder
        )


def _is_resource_tracker(pid):
    """Return whether the process has gone or is the helper that `multiprocessing` keeps after a plan."""
    with contextlib.suppress(OSError):
        return b"resource_tracker" in Path(f"/proc/{pid}/cmdline").read_bytes()
    return True


@contextlib.contextmanager
def running_cluster(delay_ms=0):
    """Yield a cluster. Afterwards, check that no machine logged a traceback and the host is unchanged."""
    before = host_state()
    with contextlib.ExitStack() as stack:
        cluster = Cluster(stack, Distant(stack, delay_ms) if delay_ms else Switched(stack))
        yield cluster
        assert "Traceback" not in "".join(map(cluster.log, (HEAD, FIRST, SECOND)))
    assert host_state() == before
