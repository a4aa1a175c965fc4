"""The examples in the docs run, as do those of the last release, and the docs' links lead somewhere."""

import re
import shlex
import subprocess
import sys

import pytest

from tests.support import COMMAND, ROOT, environment, events_of

README = ROOT / "README.md"
PAGES = [README, *sorted((ROOT / "docs").rglob("*.md"))]
PAGES_WITH_EXAMPLES = ["reference/api.md", "internals/extending.md"]

RELEASE = "e8d3c72"
RELEASED_PAGES_WITH_EXAMPLES = ["api.md", "extending.md"]


def current_text(page):
    return (ROOT / "docs" / page).read_text(encoding="utf-8")


def git(*arguments):
    """Return what Git prints about this checkout, or "" if it has no answer."""
    # Git refuses a checkout that belongs to another user, which is how root finds this one.
    command = ["git", "-c", f"safe.directory={ROOT}", *arguments]
    try:
        return subprocess.run(command, cwd=ROOT, capture_output=True, encoding="utf-8").stdout
    except FileNotFoundError:
        return ""


def released_text(page):
    return git("show", f"{RELEASE}:docs/{page}")


def code_blocks(text, language):
    return re.findall(rf"^```{language}\n(.*?)^```", text, re.MULTILINE | re.DOTALL)


def python_examples():
    """Return a test parameter for each example. One that several pages have word for word is given once."""
    texts = {page: current_text(page) for page in PAGES_WITH_EXAMPLES}
    texts |= {f"{RELEASE}:{page}": released_text(page) for page in RELEASED_PAGES_WITH_EXAMPLES}
    examples = {}
    for page, text in texts.items():
        for number, code in enumerate(code_blocks(text, "python")):
            # The examples that emulate assert rates, and allow routing only seconds to converge.
            marks = [pytest.mark.packets, pytest.mark.alone] if "emulate(" in code else []
            examples.setdefault(code, pytest.param(code, marks=marks, id=f"{page}-{number}"))
    return list(examples.values())


def succeeds(argv, folder):
    """Check that a command succeeds in this folder, and return what it printed."""
    process = subprocess.run(argv, cwd=folder, env=environment(), capture_output=True, text=True, timeout=180)
    assert process.returncode == 0, process.stdout + process.stderr
    return process.stdout


@pytest.mark.parametrize("page", PAGES_WITH_EXAMPLES)
def test_the_page_has_examples_to_run(page):
    assert code_blocks(current_text(page), "python")


@pytest.mark.parametrize("page", RELEASED_PAGES_WITH_EXAMPLES)
def test_the_released_page_has_examples_to_run(page):
    text = released_text(page)
    if not text and git("rev-parse", "--is-shallow-repository") != "false\n":
        pytest.skip("needs Git, and a clone with the whole history")
    assert code_blocks(text, "python"), f"Git found no commit {RELEASE}."


@pytest.mark.parametrize("code", python_examples())
def test_the_api_examples_run(code, tmp_path):
    (tmp_path / "test_example.py").write_text(code, encoding="utf-8")
    runner = ["-m", "pytest", "-p", "no:cacheprovider"] if "def test_" in code else []
    assert succeeds([sys.executable, *runner, "test_example.py"], tmp_path)


@pytest.mark.packets
def test_the_tutorial_runs_as_written(tmp_path):
    tutorial = current_text("tutorial.md")
    (tmp_path / "atlantic.yaml").write_text(code_blocks(tutorial, "yaml")[0])
    (tmp_path / "mine.py").write_text(code_blocks(tutorial, "python")[0])
    shell_functions = f'spacenet() {{ {shlex.join(COMMAND)} "$@"; }}; sudo() {{ "$@"; }}\n'
    succeeds(["bash", "-ec", shell_functions + "".join(code_blocks(tutorial, "sh"))], tmp_path)
    assert "fault" in [event["cause"] for event in events_of(tmp_path / "runs/broken", "reconverged")]
    assert "choose" in (tmp_path / "runs/ranked/report.html").read_text()


def anchors(page):
    """Return the anchor that GitHub gives to each heading of a page."""
    headings = re.findall(r"^#+ (.*)", page.read_text(encoding="utf-8"), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere_and_the_readme_lists_the_page(page):
    for target in re.findall(r"\]\((?!https?:)([^)\s]+)\)", page.read_text(encoding="utf-8")):
        name, _, anchor = target.partition("#")
        path = page.parent / name if name else page
        assert path.exists(), target
        assert not anchor or anchor in anchors(path), target
    assert page == README or f"({page.relative_to(ROOT)})" in README.read_text(encoding="utf-8")
