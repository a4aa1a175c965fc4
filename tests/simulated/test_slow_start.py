"""However slow the machine or the daemons are, the start can be given up at once, and it ends in time."""

import pytest

import spacenet
from spacenet.emulation.routing.waiter import Waiter
from tests.emulation.rig import ring
from tests.simulated.fake_clock import FakeClock
from tests.simulated.fake_machine import FakeDataPlane, FakeMachine, FakeNode, FakeVty
from tests.simulated.rig import simulate

TICK_S = 0.005
SATELLITES = 300
PLAIN_DAEMON = 'class Plain:\n    command = "sleep infinity"\n'


@pytest.fixture
def slow_machine(monkeypatch):
    """Make each node, link and daemon take 10 ms, and the daemons never list their neighbours."""

    def slow_down(owner, name, work_s):
        method = getattr(owner, name)

        def slowly(self, argument):
            SlowMachine.latest.clock.sleep(work_s(argument))
            return method(self, argument)

        monkeypatch.setattr(owner, name, slowly)

    class SlowMachine(FakeMachine):
        stop_at_s = closed_s = None

        def __init__(self, clock, settings):
            super().__init__(clock, settings)
            SlowMachine.latest = self
            if self.stop_at_s is not None:
                clock.start_thread(lambda: (clock.sleep(self.stop_at_s), clock.halt()))

        def close(self):
            self.closed_s = self.closed_s or self.clock.monotonic_s()
            super().close()

    slow_down(FakeMachine, "start_nodes", lambda nodes: 0.01 * len(nodes))
    slow_down(FakeDataPlane, "apply", lambda changes: 0.01 * len(changes))
    slow_down(FakeNode, "spawn", lambda _: 0.01)
    send = FakeVty.send
    monkeypatch.setattr(FakeVty, "send", lambda vty, data: b"neighbor" in data or send(vty, data))
    return SlowMachine


def large_ring(**emulation):
    return ring(SATELLITES, duration=1, emulation={"nodes": "all", **emulation})


@pytest.mark.parametrize(
    ("routing", "stop_at_s", "stage"),
    [
        ("ospf", 0.1, "Starting hosts"),
        ("ospf", 3.2, "Making links"),
        ("ospf", 6.2, "Starting zebra"),
        ("ospf", 40, "Forming adjacencies"),
        ("own", 9.3, "Bringing links up"),
        ("own", 40, "Waiting for routes"),
    ],
)
def test_a_stop_is_heeded_within_two_seconds_at_any_stage(routing, stop_at_s, stage, slow_machine, tmp_path):
    if routing == "own":
        (tmp_path / "plain.py").write_text(PLAIN_DAEMON)
        routing = f"{tmp_path}/plain.py:Plain"
    slow_machine.stop_at_s = stop_at_s
    with (
        pytest.raises(spacenet.RunError, match="stopped before it was ready"),
        simulate(large_ring(routing=routing), tmp_path / "run", TICK_S, slow_machine),
    ):
        pass
    assert 0 <= slow_machine.latest.closed_s - stop_at_s < 2
    assert stage in (tmp_path / "run/logs/controller.log").read_text()


def test_a_daemon_that_never_answers_ends_the_start_at_its_deadline(slow_machine, tmp_path):
    with (
        pytest.raises(spacenet.RunError, match=r"did not converge within 10 s: .* are not yet adjacent"),
        simulate(large_ring(converge_within=10), tmp_path, TICK_S, slow_machine),
    ):
        pass
    # With mgmtd, making the nodes, the links and the daemons takes 15 s.
    assert slow_machine.latest.closed_s < 15.5 + 10 + 1


@pytest.mark.parametrize("slow_part", ["poll", "meanwhile"])
def test_one_stall_does_not_lengthen_the_pause_after_it(slow_part):
    clock = FakeClock(TICK_S)
    stalls_s = {slow_part: 30}

    def is_ready(_):
        was_ready = not stalls_s
        clock.sleep(stalls_s.pop("poll", 0))
        return was_ready

    waiter = Waiter(clock, 1000, lambda: clock.sleep(stalls_s.pop("meanwhile", 0)), lambda *_: None)
    assert waiter.until_each("Waiting", [0], is_ready) == []
    assert 30 < clock.monotonic_s() < 30.5
