"""This test checks the marks that the kernel's codel and fq_codel make under netem."""

import json
import sys

import pytest

from tests.emulation import guest
from tests.emulation.rig import received_ce_packets


@pytest.mark.packets
@pytest.mark.long
def test_the_link_counts_as_many_marks_as_the_receiver_and_drops_only_without_ecn(tmp_path):
    output = guest.run_with_netem([sys.executable, "-m", "tests.emulation.mark_trials"], tmp_path)
    assert "FOUND " in output, output
    for marking, dropping in json.loads(output.partition("FOUND ")[2].splitlines()[0]):
        assert marking["marked"] == received_ce_packets(marking["nstat"]) > 0
        assert marking["dropped_queue"] == 0
        assert dropping["marked"] == received_ce_packets(dropping["nstat"]) == 0
        assert dropping["dropped_queue"] > 0
