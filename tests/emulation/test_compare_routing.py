"""These tests cover `compare --routing`."""

import json
import math

import pytest

from spacenet.experiments.routing_comparison import changes_of, lost_by_cause
from tests.emulation.rig import before_a_handover, pinging, ring, saved
from tests.emulation.timing import timing
from tests.support import rows, spacenet, summary_of


def test_an_outage_belongs_to_the_change_that_began_it():
    events = [
        {"time_s": 0, "kind": "replan", "made": 9, "broken": 0},
        {"time_s": 2, "kind": "handover"},
        {"time_s": 2, "kind": "fault", "silent": True},
        {"time_s": 4, "kind": "handover"},
        {"time_s": 6, "kind": "replan", "made": 0, "broken": 0},
        {"time_s": 8.05, "kind": "restore"},
    ]
    changes = changes_of(events)
    assert changes == [(2, "silent_fault"), (4, "handover"), (8.05, "restore")]
    # A probe is answered (.), lost (x), or has no path (n). The losses come before any change, in an outage
    # that lasts through a handover, and in flight as a change comes.
    outcomes = "x.xxx.n.x."
    probes = {
        "time_s": range(10),
        "source": "a" * 10,
        "destination": "b" * 10,
        "rtt_ms": [100 if outcome == "." else math.nan for outcome in outcomes],
        "predicted_rtt_ms": [math.nan if outcome == "n" else 100 for outcome in outcomes],
    }
    assert lost_by_cause(probes, changes) == {None: 1, "silent_fault": 3, "restore": 1}


@pytest.mark.packets
@pytest.mark.alone
def test_routings_are_ranked_and_one_that_fails_does_not_stop_the_rest(tmp_path):
    more = {"measure": pinging("10ms"), "emulation": {"handover": "break-before-make"}}
    scenario = saved(tmp_path, before_a_handover(1, duration=3, **more)[0])
    (tmp_path / "mine.py").write_text("class Dies:\n    command = 'echo \"<b>\"; exit 3'\n")
    done = spacenet(
        "compare", scenario, "--routing", "mine.py:Dies,ospf,static", "--out", "out", cwd=tmp_path
    )
    out = tmp_path / "out"
    assert (done.returncode, "mine.py, line 1" in done.stderr) == (1, True), done.stderr
    with timing():
        assert [row["routing"] for row in rows(out / "comparison.csv")] == ["static", "ospf", "mine-Dies"]
    static, ospf, dies = json.loads((out / "comparison.json").read_text())["routings"]
    ping = summary_of(out / "ospf")["flows"][0]["ping"]
    assert ospf["loss_percent"] == pytest.approx(100 * ping["lost"] / ping["sent"])
    with timing():
        assert ospf["handover_outage_ms"] == 10 * ping["lost"] > static["handover_outage_ms"]
    assert (static["stretch"], static["cpu_percent"]) == (pytest.approx(1, abs=0.001), None)
    assert (ospf["control_kbps"] > 0, ospf["fault_outage_ms"], dies["loss_percent"]) == (True, None, None)
    page = (out / "report.html").read_text()
    assert (page.count("<img"), "<b>" in page, "&lt;b&gt;" in page) == (3, False, True)
    assert spacenet("report", out).returncode == 0
    assert (out / "report.html").read_text() == page


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--routing", "osfp", "--set", "measure.ping={}"], "Did you mean 'ospf'"),
        (["--routing", "static"], "measure.ping"),
        (["--routing", "static", "--algorithms", "dotd"], "Leave out --algorithms"),
    ],
)
def test_a_comparison_that_cannot_be_made_is_refused_first(arguments, message, tmp_path):
    done = spacenet("compare", saved(tmp_path, ring()), *arguments, "--out", tmp_path / "out")
    assert (done.returncode, message in done.stderr, (tmp_path / "out").exists()) == (2, True, False)
