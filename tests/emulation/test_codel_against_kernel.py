"""The relay's CoDel and FQ-CoDel treat a burst as the kernel's do. Both run under QEMU if netem is missing.

The guest's kernel also has an io_uring that cannot use TAP devices, so the relay must do without.
"""

import json
import sys
from pathlib import Path

import pytest

from spacenet.emulation.dataplane.relay.build import relay_program
from tests.emulation import guest
from tests.emulation.codel_trials import FLOW_BYTES, PAYLOAD_BYTES
from tests.emulation.timing import timing

pytestmark = [pytest.mark.packets, pytest.mark.alone, pytest.mark.long]
SHAPERS = ("relay", "netem")


@pytest.fixture(scope="module")
def findings(tmp_path_factory):
    argv = [sys.executable, Path(__file__).with_name("codel_trials.py"), relay_program()]
    output = guest.run_with_netem(argv, tmp_path_factory.mktemp("guest"))
    assert "FOUND " in output, output
    return json.loads(output.partition("FOUND ")[2].splitlines()[0])


def struck(trial, flow, size):
    """Return the numbers of the flow's datagrams that were dropped or marked."""
    unharmed = {
        number for its_flow, number, is_marked in trial["arrived"] if its_flow == flow and not is_marked
    }
    return [number for number in range(FLOW_BYTES // (size + 42)) if number not in unharmed]


@pytest.mark.parametrize("ecn", [False, True])
@pytest.mark.parametrize("discipline", PAYLOAD_BYTES)
def test_the_same_datagrams_are_dropped_or_marked(findings, discipline, ecn):
    trials = [findings[f"{shaper} {discipline} {ecn}"] for shaper in SHAPERS]
    for trial in trials:
        marked = sum(is_marked for *_, is_marked in trial["arrived"])
        lost = trial["sent"] - len(trial["arrived"])
        assert (trial["counts"]["marked"], trial["counts"]["dropped_queue"]) == (marked, lost)
        assert (marked > 0, lost > 0) == (ecn, not ecn)
    for flow, size in enumerate(PAYLOAD_BYTES[discipline]):
        ours, kernels = (struck(trial, flow, size) for trial in trials)
        with timing():
            assert len(ours) == pytest.approx(len(kernels), rel=0.1)
            # A stall of the guest shifts all the later ones, so the bound is a twentieth of the burst.
            assert ours[:30] == pytest.approx(kernels[:30], abs=FLOW_BYTES / (size + 42) / 20)


@pytest.mark.parametrize("shaper", SHAPERS)
def test_flows_of_large_and_of_small_datagrams_get_equal_bytes(findings, shaper):
    flows = [flow for flow, *_ in findings[f"{shaper} fq_codel True"]["arrived"][150:750]]
    with timing():
        assert flows.count(0) == pytest.approx(200, abs=2)
