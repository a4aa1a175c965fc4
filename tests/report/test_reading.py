import shutil

import numpy as np
import pytest

from spacenet.errors import InputError
from spacenet.planning.timeline import make_timeline
from spacenet.report.agreement import reached_s
from spacenet.report.page.verdict import cautions
from spacenet.results.probe_statistics import probe_statistics
from spacenet.results.reading import Run
from spacenet.results.records import NotPlannedYet
from spacenet.scenario.loading import load_scenario
from tests.report.runs import FLOW, SCENARIO, add_measurements, append_rows, edit_summary, write_report


def test_every_step_is_rebuilt_as_it_was_planned(planned):
    timeline, run = make_timeline(load_scenario(SCENARIO)), Run(planned)
    paths = list(run.paths(SCENARIO["flows"]).values())
    for step, routes in enumerate(timeline.routes):
        stored, computed = run.links(step), timeline.links(step)
        for column in ("ends", "length_km", "rate_mbps", "cost"):
            assert np.array_equal(getattr(stored, column), getattr(computed, column))
        assert [flow_paths.paths[step] for flow_paths in paths] == [routes.path(0), routes.path(1)]
    assert run.delays_ms() == pytest.approx(np.array([routes.one_way_ms for routes in timeline.routes]))


def test_the_stored_satellites_are_used_and_no_plug_in_is_run(plan_copy):
    before = Run(plan_copy).world.position_km(3)
    (plan_copy / "mine.py").write_text(f"open({str(plan_copy / 'ran')!r}, 'w')\n")
    scenario = plan_copy / "scenario.yaml"
    text = scenario.read_text(encoding="utf-8").replace("algorithm: dotd", "algorithm: mine.py:choose")
    scenario.write_text(text.replace("altitude_km: 1200", "altitude_km: 600"), encoding="utf-8")
    write_report(plan_copy)
    assert Run(plan_copy).world.scenario.constellation.shells[0].altitude_km == 600
    assert np.array_equal(Run(plan_copy).world.position_km(3), before)
    assert not (plan_copy / "ran").exists()


def test_a_killed_run_keeps_every_whole_row(plan_copy):
    add_measurements(plan_copy, steps=20)
    append_rows(plan_copy / "ping.csv", [(0.1, *FLOW, 70, 69)])
    with (plan_copy / "ping.csv").open("ab") as file:
        # This would read as a probe predicted at 6 ms, were the cut not noticed.
        file.write(f"99,{FLOW[0]},{FLOW[1]},70,6".encode())
    with (plan_copy / "events.jsonl").open("ab") as file:
        file.write('{"time_s": 99, "kind": "handover", "station": "Sã'.encode()[:-1])
    run = Run(plan_copy)
    assert run.pings[FLOW].time_s.tolist() == [0.1, *(5 * step + 0.5 for step in range(20))]
    assert reached_s(run) == 95.5
    assert (probe_statistics(run.pings[FLOW]).lost, run.summary["complete"]) == (2, False)


def test_a_run_killed_before_its_first_result_opens(measured):
    (measured / "ping.csv").write_text("time_s,sou")
    (measured / "iperf.csv").unlink()
    (measured / "events.jsonl").unlink()
    run = Run(measured)
    assert (run.pings, run.iperf, run.events) == ({}, {}, [])


def test_the_page_says_why_a_run_is_incomplete(plan_copy):
    add_measurements(plan_copy, steps=20)
    with (plan_copy / "events.jsonl").open("a") as file:
        file.write('{"time_s": 33.3, "kind": "fault", "target": "9"}\n')
    assert "do not yet go round the faults that were injected by hand" in cautions(Run(plan_copy))[0]
    edit_summary(plan_copy, emulation={"ended": "stopped", "steps_done": 20})
    assert cautions(Run(plan_copy)) == [
        "Incomplete: the results cover 1 min 40 s of 5 min. The run was stopped."
    ]
    edit_summary(plan_copy, emulation={"ended": "failed"}, error="ospfd died.")
    assert cautions(Run(plan_copy))[0].endswith("of 5 min. ospfd died.")
    write_report(plan_copy)


def test_columns_are_found_by_name(measured):
    text = "\ufeffsource,destination,ttl,time_s,predicted_rtt_ms,rtt_ms\r\n'=a,b,60,1,20,21\r\n\r\n"
    (measured / "ping.csv").write_bytes(text.encode())
    pings = Run(measured).pings["=a", "b"]
    assert (pings.time_s[0], pings.rtt_ms[0], pings.predicted_rtt_ms[0]) == (1, 21, 20)


def test_a_newer_format_is_refused_before_anything_else_is_judged(tmp_path):
    (tmp_path / "summary.json").write_text('{"format": 2}')
    with pytest.raises(InputError, match=r"format 2, from a newer SpaceNet.*Upgrade"):
        Run(tmp_path)


def test_what_is_no_run_folder_is_named(plan_copy, tmp_path):
    for path, message in [
        (tmp_path / "none", "does not exist"),
        (plan_copy / "paths.csv", "not a run folder"),
        (tmp_path, "Name one of them, such as .*run"),
    ]:
        with pytest.raises(InputError, match=message):
            Run(path)
    (plan_copy / "summary.json").write_text("")
    with pytest.raises(NotPlannedYet):
        Run(plan_copy)


@pytest.mark.parametrize(
    ("name", "damage", "message"),
    [
        ("summary.json", lambda text: text[:50], "not valid JSON"),
        ("summary.json", lambda text: "[]", "no `format`"),
        ("summary.json", lambda text: text.replace('"flows"', '"flaws"'), "`flows` is missing"),
        ("summary.json", lambda text: text.replace('"steps"', '"stops"'), "`flows.0.steps` is missing"),
        ("elements.csv", lambda text: text[: text.index("SAT-200")], "199 satellites, but the run used 240"),
        ("isls.csv", lambda text: text + "0,5,1,999\n", r"line \d+: '999' is not part of this run"),
        ("isls.csv", lambda text: "", "no column is called start_s"),
        ("ground.csv", lambda text: text + "0,5\n", "too short"),
        ("paths.csv", lambda text: text[: text.index("\n100,") + 1], "no row for .* at 100 s"),
        ("ping.csv", lambda text: text + "inf,a,b,1,1\n", "line 62: 'inf' is not a finite number"),
        ("events.jsonl", lambda text: "3\n" + text, "line 1: not a JSON object"),
        ("scenario.yaml", None, "missing"),
        ("paths.csv", None, "cannot be read"),
    ],
)
def test_damage_is_named(measured, name, damage, message):
    file = measured / name
    if damage:
        file.write_text(damage(file.read_text(encoding="utf-8")), encoding="utf-8")
    else:
        file.unlink()
    with pytest.raises(InputError, match=f"{name}.*{message}"):
        write_report(measured)


def test_a_moved_folder_opens_and_knows_its_live_satellites(measured, tmp_path):
    edit_summary(measured, emulation={"nodes": "corridor", "live": [3, 240]})
    assert np.flatnonzero(Run(shutil.move(measured, tmp_path / "moved")).live).tolist() == [2, 239]
