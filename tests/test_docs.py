"""The docs' examples run, and their links lead somewhere."""

import re
import shlex
import subprocess
import sys

import pytest

from tests.support import COMMAND, ROOT, environment, events_of

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def blocks(page, language):
    text = (ROOT / "docs" / page).read_text(encoding="utf-8")
    return re.findall(rf"^```{language}\n(.*?)^```", text, re.MULTILINE | re.DOTALL)


def succeeds(argv, folder):
    done = subprocess.run(argv, cwd=folder, env=environment(), capture_output=True, text=True, timeout=180)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.mark.parametrize(
    "code",
    [
        pytest.param(
            code, marks=[pytest.mark.packets, pytest.mark.alone] * ("emulate(" in code), id=f"{page}-{n}"
        )
        for page in ("reference/api.md", "internals/extending.md")
        for n, code in enumerate(blocks(page, "python"))
    ],
)
def test_the_api_examples_run(code, tmp_path):
    (tmp_path / "test_example.py").write_text(code)
    runner = ["-m", "pytest", "-p", "no:cacheprovider"] if "def test_" in code else []
    assert succeeds([sys.executable, *runner, "test_example.py"], tmp_path)


@pytest.mark.packets
@pytest.mark.alone
def test_the_tutorial_runs_as_written(tmp_path):
    (tmp_path / "atlantic.yaml").write_text(blocks("tutorial.md", "yaml")[0])
    (tmp_path / "mine.py").write_text(blocks("tutorial.md", "python")[0])
    commands = f'spacenet() {{ {shlex.join(COMMAND)} "$@"; }}; sudo() {{ "$@"; }}\n'
    succeeds(["bash", "-ec", commands + "".join(blocks("tutorial.md", "sh"))], tmp_path)
    assert "fault" in [event["cause"] for event in events_of(tmp_path / "runs/broken", "reconverged")]
    assert "choose" in (tmp_path / "runs/ranked/report.html").read_text()


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(encoding="utf-8"), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere_and_the_readme_lists_the_page(page):
    for target in re.findall(r"\]\((?!https?:)([^)\s]+)\)", page.read_text(encoding="utf-8")):
        name, _, anchor = target.partition("#")
        path = page.parent / name if name else page
        assert path.exists(), target
        assert not anchor or anchor in anchors(path), target
    assert page == PAGES[0] or f"({page.relative_to(ROOT)})" in PAGES[0].read_text(encoding="utf-8")
