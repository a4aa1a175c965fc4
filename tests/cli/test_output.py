"""What `plan`, `compare` and `status` print, and where `--verbose` may stand."""

import json

import pytest

from spacenet.cli import status_text, terminal
from spacenet.cli.compare_text import print_comparison
from tests.cli.ring import RING
from tests.support import spacenet


@pytest.fixture
def scenario(tmp_path):
    (tmp_path / "ring.yaml").write_text(json.dumps(RING))
    return tmp_path / "ring.yaml"


def test_a_plan_leads_with_its_flows_and_states_a_cap_that_binds(scenario, tmp_path):
    done = spacenet("plan", scenario, "--out", tmp_path / "run", check=True)
    caption, header, flow = done.stdout.splitlines()[:3]
    assert caption.startswith("Planned paths")
    assert "one-way delay ms" in header
    assert flow.startswith("West -> East")
    assert "capped at 10 Mbit/s" in done.stdout
    assert f"\nRun folder: {tmp_path / 'run'}\n" in done.stdout


@pytest.mark.parametrize(
    ("before", "after"), [([], []), (["--verbose"], []), ([], ["--verbose"]), (["-v"], ["-v"])]
)
def test_a_cap_that_never_binds_needs_verbose_before_or_after_the_verb(before, after, scenario, tmp_path):
    cap = ["--set", "emulation.max_rate_mbps=90000"]
    done = spacenet(*before, "plan", scenario, *cap, "--out", tmp_path / "run", *after, check=True)
    is_verbose = bool(before or after)
    assert ("capped at" in done.stdout) == is_verbose
    assert done.stderr.count("Loaded 12 satellites") == is_verbose


def comparison(folder, *algorithms):
    (folder / "comparison.txt").write_text("the table\n")
    (folder / "comparison.csv").write_text("the,table\n")
    return {
        "algorithms": [
            {"algorithm": name, "one_way_ms": delay_ms, "no_path_percent": outage_percent}
            for name, delay_ms, outage_percent in algorithms
        ],
        "satellites": {"used": 12, "read": 12, "dropped": {}},
        "synthetic": True,
        "source": "shells",
        "start": "now",
        "duration_s": 1,
        "step_s": 1,
        "max_rate_mbps": None,
        "notes": [],
        "warnings": [],
    }


@pytest.mark.parametrize(
    ("algorithms", "first_line"),
    [
        ([("a", 20, 0), ("b", 30, 0)], "Least mean delay: a, 20.00 ms one way. Next: b, 30.00 ms."),
        ([("a", 20, 0), ("b", 20.001, 0)], "Least mean delay: a and b, 20.00 ms one way."),
        (
            [("a", 20, 40), ("b", 30, 0)],
            "Least mean delay: a, 20.00 ms one way. Next: b, 30.00 ms. "
            "But a has no path 40.00% of the time, which is more than another has.",
        ),
        ([("a", None, 100)], "the table"),
    ],
)
def test_a_comparison_leads_with_the_winner(algorithms, first_line, tmp_path, capsys):
    print_comparison(comparison(tmp_path, *algorithms, ("bound", 10, 0)), tmp_path, "txt")
    text = capsys.readouterr().out
    assert text.splitlines()[0] == first_line
    assert "`stretch` is" in text


def test_a_comparison_as_csv_has_nothing_else_on_stdout(tmp_path, capsys):
    print_comparison(comparison(tmp_path, ("a", 20, 0)), tmp_path, "csv")
    assert capsys.readouterr().out == "the,table\n"


def status_lines(capsys, queue_ms=0.0, queue_at="1", late_steps=0, **flow_changes):
    flow = {
        "source": "West",
        "destination": "East",
        "status": "ok",
        "path": [1, 2],
        "forwarding_path": [1, 2],
    }
    link = {"from": "West", "to": queue_at, "mbps": 0.004, "rate_mbps": 10, "queue_ms": queue_ms}
    status_text.print_status(
        {
            "time_s": 3,
            "duration_s": 8,
            "late_steps": late_steps,
            "failed": [],
            "protocol": "OSPF",
            "flows": [{**flow, "rtt_ms": 50.1, "predicted_rtt_ms": 50, "mbps": None, **flow_changes}],
            "traffic": [{**link, "dropped": 0, "dropped_emulator": 0}],
            "drops": {"queue": 0},
            "nodes": {"West": {"host": "west"}},
            "neighbours": {"West": {"1": "Full"}},
        }
    )
    return capsys.readouterr().out.splitlines()


def test_the_status_of_a_sound_run_is_its_flows_alone(capsys):
    flow = "West -> East: ping 50.1 ms (predicted 50.0 ms)"
    assert status_lines(capsys) == ["At 3.0 s of 8 s", flow, "  path: 1 2"]


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"rtt_ms": 90, "queue_ms": 38}, "40.0 ms more than predicted. The path's queues hold 38.0 ms"),
        ({"rtt_ms": 90, "queue_ms": 38, "queue_at": "7"}, "The cause is not known"),
        ({"rtt_ms": 90, "queue_ms": 3}, "The cause is not known"),
        ({"rtt_ms": 90, "forwarding_path": [1, 3]}, "The routers are not using the planned path."),
        ({"forwarding_path": []}, "1 Full"),
        ({"status": "partitioned", "predicted_rtt_ms": None}, "no chain of links joins the two ends"),
        ({"late_steps": 2}, "2 updates of the links came late"),
    ],
)
def test_status_says_what_is_out_of_the_ordinary(changes, words, capsys):
    assert words in "\n".join(status_lines(capsys, **changes))


def test_a_verbose_status_has_every_table(capsys, monkeypatch):
    monkeypatch.setattr(terminal._log, "handlers", [terminal._StderrHandler()])
    text = "\n".join(status_lines(capsys))
    for words in ("1 live node", "capacity Mbit/s", "OSPF neighbours", "0 updates of the links came late"):
        assert words in text
