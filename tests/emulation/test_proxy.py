"""The proxy by which the controller calls objects in a worker."""

import pickle
import subprocess
import sys
import weakref
from concurrent.futures import Future

import pytest

from spacenet.emulation.call_marks import Proxied, concurrent, if_worker_lost, unawaited
from spacenet.emulation.machines.proxy import ObjectServer, WorkerLost, begin, proxy_for
from tests.support import ROOT


class Counter(Proxied):
    def __init__(self):
        self.count = 0

    @unawaited
    def add(self, amount):
        self.count += amount

    @concurrent
    @if_worker_lost(-1)
    def read(self):
        return self.count


class DoublingCounter(Counter):
    def add(self, amount):
        super().add(2 * amount)


class Factory:
    def __init__(self):
        self.made = weakref.WeakSet()

    def make(self):
        self.made.add(counter := DoublingCounter())
        return counter

    def make_several(self, count):
        return [self.make() for _ in range(count)]

    def alive(self):
        return len(self.made)


class PicklingTransport:
    def __init__(self):
        self.server = ObjectServer(Factory())
        self.calls = []
        self.is_lost = False

    def submit(self, call):
        self.calls.append(("concurrent" if call.is_concurrent else "ordered", call.method))
        reply = Future()
        if self.is_lost:
            reply.set_exception(WorkerLost("gone"))
        else:
            reply.set_result(pickle.loads(pickle.dumps(self._make(call))))
        return reply

    def post(self, call):
        self.calls.append(("posted", call.method))
        self._make(call)

    def _make(self, call):
        return self.server.accept(pickle.loads(pickle.dumps(call)))()


@pytest.fixture
def transport():
    return PicklingTransport()


def test_a_returned_object_stays_behind_and_is_called_as_its_base_class_marks_it(transport):
    counter = proxy_for(Factory, transport).make()
    counter.add(amount=3)
    assert begin(counter.read).result() == 6
    assert transport.calls == [("ordered", "make"), ("posted", "add"), ("concurrent", "read")]
    with pytest.raises(AttributeError):
        counter.count  # noqa: B018


def test_an_object_lives_exactly_as_long_as_its_proxy(transport):
    factory = proxy_for(Factory, transport)
    kept = factory.make_several(3)[1]
    for _ in range(100):
        factory.make().add(1)
    assert (factory.alive(), kept.read()) == (1, 0)


def test_only_a_marked_method_outlives_its_worker(transport):
    factory = proxy_for(Factory, transport)
    counter = factory.make()
    transport.is_lost = True
    assert counter.read() == -1
    with pytest.raises(WorkerLost):
        factory.alive()


@pytest.mark.slow
def test_mypy_checks_the_calls_that_go_to_a_worker(tmp_path):
    program = tmp_path / "calls.py"
    program.write_text(
        "from spacenet.emulation.machines.proxy import begin\n"
        "from spacenet.emulation.machines.workers.handles import WorkerHandle\n"
        "def call(handle: WorkerHandle) -> None:\n"
        "    handle.dataplane.attach_foreign({1: 'file'})\n"
        "    handle.dataplane.atach_foreign({1: 'file'})\n"
        "    begin(handle.machine.start_nodes, 'all')\n"
    )
    checked = subprocess.run(
        [sys.executable, "-m", "mypy", program], cwd=ROOT, capture_output=True, text=True
    )
    assert [line.split(":")[1] for line in checked.stdout.splitlines() if ": error:" in line] == ["5", "6"]
