"""These tests check the estimate of a plan's time and memory, and the refusal of a plan too large."""

import json
import re
import resource
import subprocess
import sys
import tracemalloc

import pytest

import spacenet
from spacenet.cli import terminal
from spacenet.errors import HostError
from spacenet.planning import estimate, timeline
from spacenet.planning.estimate import estimate_plan
from spacenet.planning.timeline import load_world, make_timeline
from spacenet.scenario.loading import load_scenario
from tests.planning.small import SMALL
from tests.support import COMMAND, environment


def shell(satellites, **keys):
    shells = [{"satellites": satellites, "planes": 50, "altitude_km": 550, "inclination_deg": 53}]
    return {**SMALL, "constellation": {"shells": shells}, "duration": 1, "topology": {}, **keys}


def estimated(scenario):
    scenario = load_scenario(scenario)
    return estimate_plan(scenario, load_world(scenario)[0].constellation, scenario.topology.algorithm)


@pytest.mark.slow
@pytest.mark.parametrize(
    "topology",
    [{}, {"algorithm": "greedy"}, {"max_range_km": 1500}, {"max_slew_deg_per_s": 5, "horizon": "20s"}],
)
def test_the_memory_for_choosing_links_is_what_they_then_take(topology):
    # This compiles the numba functions, which must not count in the peak.
    make_timeline(load_scenario(shell(100, topology=topology)))
    scenario = load_scenario(shell(3000, topology=topology))
    constellation = load_world(scenario)[0].constellation
    constellation.position_teme_km(0)
    tracemalloc.start()
    try:
        make_timeline(scenario, constellation=constellation)
        peak_bytes = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    links = estimate_plan(scenario, constellation, scenario.topology.algorithm).parts[1]
    assert links.size_bytes == pytest.approx(peak_bytes, rel=0.35)


@pytest.mark.parametrize(
    ("keys", "cause", "way_out"),
    [
        ({"topology": {"slot": "10ms"}}, "choosing links by dotd", "lengthen topology.slot"),
        ({"duration": "1d", "step": "0.1s"}, "the paths of 6 flows at 864,000 steps", "lengthen `step`"),
    ],
)
def test_a_refusal_names_the_largest_part_and_its_own_way_out(monkeypatch, tmp_path, keys, cause, way_out):
    monkeypatch.setattr(estimate, "free_memory_mb", lambda: 100)
    with pytest.raises(HostError, match=f"mostly for {cause}.*has 100 MB free.*{way_out}"):
        spacenet.plan(shell(500, **keys), out=tmp_path / "run")
    assert not (tmp_path / "run").exists()
    assert spacenet.plan(shell(500)).times_s == [0]


def test_huge_shells_are_refused_before_they_are_made(monkeypatch):
    monkeypatch.setattr(estimate, "free_memory_mb", lambda: 4000)
    monkeypatch.setattr(timeline, "load_constellation", lambda *_: pytest.fail("it made them"))
    with pytest.raises(HostError, match=r"needs about 1\d GB.*--algorithm plus-grid"):
        spacenet.plan(shell(100_000))


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces these limits")
@pytest.mark.parametrize(("verb", "flag"), [("plan", "-v"), ("validate", "-v"), ("plan", "-d")])
def test_a_ulimit_gives_status_2_and_the_way_out(tmp_path, verb, flag):
    (tmp_path / "huge.yaml").write_text(json.dumps(shell(100_000)))
    kind = resource.RLIMIT_AS if flag == "-v" else resource.RLIMIT_DATA
    result = subprocess.run(
        [*COMMAND, verb, "huge.yaml"],
        cwd=tmp_path,
        env=environment(),
        capture_output=True,
        text=True,
        preexec_fn=lambda: resource.setrlimit(kind, (3 << 30, 3 << 30)),
    )
    assert result.returncode == 2
    assert re.fullmatch(r"error: Planning needs about .* --algorithm plus-grid\.\n", result.stderr)
    assert f"`ulimit {flag}` leaves" in result.stderr or "this machine has" in result.stderr


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces this limit")
def test_a_ulimit_too_low_for_the_libraries_is_refused_before_they_load(tmp_path):
    command = ["sh", "-c", 'ulimit -v 400000 && exec "$@"', "sh", *COMMAND, "plan", "s4"]
    result = subprocess.run(
        command, cwd=tmp_path, env=environment(), capture_output=True, text=True, timeout=60
    )
    assert (result.returncode, result.stderr[:30]) == (2, "error: The planner's libraries")


def test_long_work_is_announced_before_it_starts_and_short_work_is_not(capsys):
    class Started(Exception):
        pass

    def stop(*_):
        raise Started

    for duration, is_long in (("1min", False), ("2d", True)):
        with terminal.show_progress(), pytest.raises(Started):
            spacenet.plan(shell(500, duration=duration, step=1), progress=stop)
        stderr = capsys.readouterr().err
        assert (
            bool(re.fullmatch(r"Planning will take about \d+ min and .* The slowest part is .*\n", stderr))
            == is_long
        )
        assert bool(stderr) == is_long


def test_a_pipe_hears_how_far_a_long_stage_is(monkeypatch, capsys):
    with terminal.show_progress() as progress:
        progress("Finding paths", 1, 10)
        progress("Finding paths", 2, 10)
        monkeypatch.setattr(terminal, "_LONGEST_SILENCE_S", 0)
        progress("Finding paths", 3, 10)
    assert capsys.readouterr().err == "Finding paths...\nFinding paths: 30%\n"


def test_a_plug_in_is_said_to_be_left_out():
    assert "besides what your algorithm takes" in str(estimated(shell(500, topology={"algorithm": "a.py:b"})))
    assert "besides" not in str(estimated(shell(500)))
