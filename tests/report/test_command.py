import shlex

import pytest

from spacenet.errors import HostError, InputError
from spacenet.report.assets import packaged
from spacenet.report.inputs import open_inputs
from spacenet.report.page.verdict import repeat_command
from spacenet.report.words import percent
from spacenet.results.reading import Run
from tests.report.runs import ACCENTS, FLOW, MARKUP, run_here
from tests.support import spacenet


def test_the_repeat_command_repeats_and_its_hint_gives_the_report(planned, tmp_path):
    folder = tmp_path / "a run's folder"
    result = run_here(*shlex.split(repeat_command(Run(planned)))[1:], "--out", folder)
    assert (folder / "paths.csv").read_bytes() == (planned / "paths.csv").read_bytes()
    hint = shlex.split(result.stdout.splitlines()[-1].partition("spacenet ")[2])
    result = spacenet(*hint, "--figures")
    names = ["report.html", *(f"figures/{name}.png" for name in ("map", "round-trip", "throughput", "hops"))]
    assert (result.returncode, result.stdout.splitlines()) == (0, [str(folder / name) for name in names])
    assert (folder / "figures/map.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("arguments", "formats"),
    [
        ("--figures RUN", ["png"]),
        ("--figures PDF RUN", ["pdf"]),
        ("RUN --figures svg,pdf --figures", ["svg", "pdf", "png"]),
    ],
)
def test_figures_takes_formats_or_none(plan_copy, monkeypatch, arguments, formats):
    monkeypatch.setattr(
        "spacenet.report.figures.writing.write_figures", lambda _, __, asked, overlay: (asked, [])
    )
    result = run_here("report", *(plan_copy if word == "RUN" else word for word in arguments.split()))
    assert result.stdout.splitlines()[1:] == formats


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--figures jpg", "Valid choices: png, svg, pdf"),
        ("--serve --figures", "--serve writes no file"),
        ("--port 8000", "--port is for --serve"),
        ("--at 5min", "outside the run"),
        ("--at soon", "write a time like 30s"),
        ("--flow a:b", f"Valid choices: {MARKUP}:{ACCENTS}"),
    ],
)
def test_bad_options_are_explained(plan_copy, arguments, message):
    with pytest.raises(InputError, match=message):
        run_here("report", plan_copy, *arguments.split())
    assert not (plan_copy / "report.html").exists()


def test_flow_and_time_are_taken_as_people_write_them(planned):
    inputs = open_inputs(planned, f"{ACCENTS}:{MARKUP}", "2024-06-10T10:24:30+02:00")
    assert (inputs.flow, inputs.time_s) == (FLOW, 90)


def test_only_an_earlier_report_is_replaced(plan_copy):
    run_here("report", plan_copy)
    run_here("report", plan_copy, "--at", "1min")
    assert '"firstStep":12' in (plan_copy / "report.html").read_text(encoding="utf-8")
    before = (plan_copy / "paths.csv").read_bytes()
    with pytest.raises(InputError, match="left alone"):
        run_here("report", plan_copy, "--out", plan_copy / "paths.csv")
    with pytest.raises(HostError, match="Give another --out"):
        run_here("report", plan_copy, "--out", plan_copy / "paths.csv" / "page.html")
    assert (plan_copy / "paths.csv").read_bytes() == before


@pytest.mark.packets
def test_under_sudo_the_files_belong_to_the_caller(planned, tmp_path, monkeypatch):
    monkeypatch.setenv("SUDO_UID", "4321")
    monkeypatch.setenv("SUDO_GID", "4321")
    run_here("report", planned, "--out", tmp_path / "talk" / "page.html")
    assert {path.name: path.stat().st_uid for path in tmp_path.rglob("*")} == {
        "talk": 4321,
        "page.html": 4321,
    }


def test_a_missing_dependency_is_named():
    with pytest.raises(HostError, match="youplot"):
        packaged("youplot", "youplot/vendor/none.js")


def test_a_share_is_never_rounded_to_all_or_nothing():
    shares = [percent(part, 100_000) for part in (0, 1, 50_000, 99_999, 100_000, 104_000)]
    assert shares == ["0", "<0.1", "50.0", ">99.9", "100", "104.0"]
