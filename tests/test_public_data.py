"""The docs list the public files that tests and benchmarks read, and a missing file skips few tests."""

import ast
import re

import pytest

from tests import support
from tests.support import ROOT, listed_data, released, shared

SOURCES = {
    path: ast.parse(path.read_bytes())
    for folder in ("tests", "scripts")
    for path in (ROOT / folder).rglob("*.py")
    if path.name != "test_public_data.py"
}


def strings_in(tree):
    return {node.value for node in ast.walk(tree) if isinstance(getattr(node, "value", None), str)}


def possible_names(tree):
    """Return a module's plain strings, and each of its f-strings filled in with each plain string."""
    plain = strings_in(tree)
    return plain | {
        "".join(part.value if isinstance(part, ast.Constant) else text for part in node.values)
        for node in ast.walk(tree)
        if isinstance(node, ast.JoinedStr)
        for text in plain
    }


def calls_on_import(node):
    """Yield the name of each function that is called as this code is imported."""
    if isinstance(node, ast.Call) and isinstance(node.func, ast.Name):
        yield node.func.id
    if isinstance(node, ast.FunctionDef | ast.Lambda):
        # Defining a function evaluates its defaults and decorators, but not its body.
        children = [node.args, *getattr(node, "decorator_list", [])]
    else:
        children = ast.iter_child_nodes(node)
    for child in children:
        yield from calls_on_import(child)


def test_every_listed_file_is_used():
    used = set().union(*map(possible_names, SOURCES.values()))
    assert listed_data()
    assert set(listed_data()) - used == set()


def test_every_file_of_the_benchmarks_is_listed():
    named = {
        text
        for path, tree in SOURCES.items()
        if path.parent.name == "benchmarks"
        for text in strings_in(tree)
        if re.fullmatch(r"[\w-]+/[\w.-]+\.\w+", text)
    }
    assert named
    assert named - set(listed_data()) == set()


def test_a_test_cannot_read_a_file_that_is_not_listed():
    with pytest.raises(AssertionError, match=r"docs/reference/data\.md"):
        shared("elements/unlisted.tle")


def test_no_module_asks_for_a_file_while_it_is_collected():
    """If a module asked for a missing file on import, all of that module's tests would be skipped."""
    asking = [path for path, tree in SOURCES.items() if {"shared", "released"} & set(calls_on_import(tree))]
    assert asking == []


@pytest.mark.parametrize(("find", "folder"), [(shared, "data"), (released, "released")])
@pytest.mark.parametrize(
    ("ci", "has_folder", "outcome"),
    [
        ("", False, pytest.skip),
        ("", True, pytest.skip),
        ("true", False, pytest.skip),
        ("true", True, pytest.fail),
    ],
)
def test_a_missing_file_skips_unless_ci_has_the_folder(
    tmp_path, monkeypatch, find, folder, ci, has_folder, outcome
):
    monkeypatch.setattr(support, "SHARED", tmp_path)
    monkeypatch.setenv("CI", ci)
    if has_folder:
        (tmp_path / folder).mkdir()
    # Both outcomes are caught, because otherwise a wrong skip would skip this test too.
    with pytest.raises((pytest.skip.Exception, pytest.fail.Exception), match=r"hypatia/isls\.txt") as raised:
        find("hypatia/isls.txt")
    assert raised.type is outcome.Exception
