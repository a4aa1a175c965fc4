"""Tests sweeps, which `spacenet compare` runs under `--vary` and `--repeat`."""

import json
import signal
import subprocess
import time

import pytest
import yaml
from scipy import stats

from spacenet.errors import InputError
from spacenet.experiments.sweep import Axis, sweep_points
from spacenet.experiments.sweep_tables import Estimate
from tests.support import COMMAND, environment, rows, spacenet
from tests.topology.cases import TWO_SHELLS, scenario

LAB = {**scenario(TWO_SHELLS), "start": "2024-06-10T08:00:00Z", "traffic": "uniform"}
# This algorithm logs each run's number of ports. With three ports, it waits while the file `wait` exists.
RING = """
import pathlib, time
folder = pathlib.Path(__file__).parent
def choose(window):
    if window.time_s == 0:
        with open(folder / "calls", "a") as calls:
            print(window.settings.ports, file=calls)
    while window.settings.ports == 3 and (folder / "wait").exists():
        time.sleep(0.05)
    return [(0, 1)]
"""


@pytest.fixture
def lab(tmp_path):
    (tmp_path / "lab.yaml").write_text(yaml.safe_dump(LAB))
    (tmp_path / "ring.py").write_text(RING)
    return tmp_path


def succeeds(lab, *arguments):
    result = spacenet("compare", "lab.yaml", *arguments, cwd=lab)
    assert result.returncode == 0, result.stderr
    return result


@pytest.mark.slow
def test_each_row_is_that_of_a_plain_comparison_and_intervals_are_students(lab):
    algorithms = "--algorithms", "greedy,plus-grid"
    axes = "--vary", "topology.acquisition=0,1min", "--repeat", "start=+0h,+7h,2024-06-12"
    text = succeeds(lab, *algorithms, *axes, "--out", "sweep").stdout
    table = rows(lab / "sweep/sweep.csv")
    assert len(table) == 12
    keys = "--set", "topology.acquisition=60", "--set", "start=2024-06-10T15:00:00Z"
    succeeds(lab, *algorithms, *keys, "--out", "one")
    for row in rows(lab / "one/comparison.csv")[:-1]:
        assert {"topology.acquisition": "60", "start": "2024-06-10T15:00:00Z", **row} in table
    for mean in json.loads((lab / "sweep/sweep.json").read_text())["means"]:
        group = str(mean["topology.acquisition"]), mean["algorithm"]
        delays_ms = [
            float(row["one_way_ms"])
            for row in table
            if (row["topology.acquisition"], row["algorithm"]) == group
        ]
        low, high = stats.ttest_1samp(delays_ms, 0).confidence_interval(0.95)
        expected = {"mean": (low + high) / 2, "half_width": (high - low) / 2, "repeats": 3}
        assert mean["one_way_ms"] == pytest.approx(expected)
        assert f"{expected['mean']:.2f} ± {expected['half_width']:.2f}" in text
    assert (lab / "sweep/figures/sweep.png").stat().st_size > 10_000
    assert "is a sweep" in spacenet("report", lab / "sweep").stderr


@pytest.mark.slow
def test_an_interrupted_sweep_carries_on_and_a_changed_input_is_run_again(lab):
    arguments = (
        "--algorithms",
        "ring.py:choose",
        "--vary",
        "topology.ports=2,3",
        "--jobs",
        "1",
        "--out",
        "out",
    )
    (lab / "wait").touch()
    command = [*COMMAND, "compare", "lab.yaml", *arguments]
    with subprocess.Popen(command, cwd=lab, env=environment(), stderr=subprocess.PIPE, text=True) as process:
        try:
            deadline = time.monotonic() + 120
            while not (list(lab.glob("out/points/*.json")) and "3" in (lab / "calls").read_text()):
                assert time.monotonic() < deadline
                time.sleep(0.05)
            process.send_signal(signal.SIGINT)
            # The pipe closes only once the workers have gone too.
            assert "run the command again with --out out" in process.communicate(timeout=60)[1]
        finally:
            process.kill()
    (lab / "wait").unlink()
    (lab / "out/sweep.csv.partial").touch()
    assert "holds 1 already" in succeeds(lab, *arguments).stderr
    assert (lab / "calls").read_text().split() == ["2", "3", "3"]
    assert [row["topology.ports"] for row in rows(lab / "out/sweep.csv")] == ["2", "3"]
    (lab / "ring.py").write_text(RING.replace("(0, 1)", "(1, 2)"))
    assert "holds 0 already" in succeeds(lab, *arguments).stderr


@pytest.mark.slow
def test_words_two_keys_and_a_users_link_model(lab):
    (lab / "mine.py").write_text("def rate(km, db): return 7")
    axes = "--vary", "links.isl=laser,mine.py:rate", "--vary", "traffic=null,uniform"
    result = succeeds(lab, "--algorithms", "greedy", *axes, "--format", "csv", "--out", "out")
    table = rows(lab / "out/sweep.csv")
    assert result.stdout == (lab / "out/sweep.csv").read_text()
    assert [(row["links.isl"], row["traffic"], bool(row["carried_gbps"])) for row in table[1:3]] == [
        ("laser", "uniform", True),
        ("mine.py:rate", "null", False),
    ]
    assert float(table[3]["bottleneck_mbps"]) == 7
    assert (lab / "out/figures/sweep-2.pdf").exists()


@pytest.mark.parametrize(
    ("axes", "message"),
    [
        (["topology.ports"], "write KEY=A,B"),
        (["topology.prots=3,4"], "Did you mean 'ports'"),
        (["topology.ports=3,0"], "topology.ports"),
        (["topology.algorithm=dotd,greedy"], "List them in --algorithms"),
        (["step=10", "step=20"], "swept twice"),
        (["step=30s,0.5min"], "the same run"),
        (["constellation.select.seed=1,2"], "seed acts only with"),
        (["emulation.seed=1,2"], "emulation.seed only in an emulation"),
        (["start=+1fortnight"], "not a duration"),
    ],
)
def test_a_bad_sweep_is_refused_before_any_run(lab, axes, message):
    with pytest.raises(InputError, match=message):
        sweep_points(lab / "lab.yaml", {}, [Axis.parse(text, is_repeat=True) for text in axes], None)


def test_a_folder_that_is_no_sweep_is_left_alone(lab):
    result = spacenet("compare", "lab.yaml", "--vary", "step=1min", "--out", ".", cwd=lab)
    assert (result.returncode, "already holds files" in result.stderr) == (2, True)


def test_a_repeat_with_no_value_is_left_out_of_the_mean():
    assert Estimate.of([None, 4.0]) == (4.0, None, 1)
    assert Estimate.of([None]) == (None, None, 0)
