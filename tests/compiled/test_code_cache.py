"""Compiled code is cached, is never stale, and is cached only where no other user can write."""

import json
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest

from spacenet.common import code_cache
from tests.support import ROOT

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="tests owners and modes")
USER = 54321

PART = "from spacenet.common.compiled import inlined\n@inlined\ndef part(x):\n    return x + {}\n"
PROGRAM = """
import json, os, sys
import numba.core.caching, numba.core.runtime
if len(sys.argv) > 1:
    # This interpreter may lie where the user cannot read, so all that compiling needs is loaded first.
    numba.njit(lambda x: x + 1)(1)
    os.setgid(int(sys.argv[1]))
    os.setuid(int(sys.argv[1]))
from spacenet.common.compiled import compiled
from part import part
@compiled
def whole(x):
    return part(x)
print(json.dumps([whole(1), "loaded" if whole.stats.cache_hits else "compiled"]))
"""


@pytest.fixture
def top():
    """Yield a folder that holds an install and a home. Other users can enter it, unlike pytest's tmp_path."""
    with tempfile.TemporaryDirectory() as name:
        top = Path(name).resolve()
        for folder in (top, top / "spacenet", top / "spacenet" / "common", top / "home", top / "tmp"):
            folder.mkdir(exist_ok=True)
            folder.chmod(0o755)
        (top / "tmp").chmod(0o1777)
        for module in ("__init__.py", "compiled.py", "code_cache.py"):
            shutil.copy(ROOT / "spacenet" / "common" / module, top / "spacenet" / "common")
        (top / "spacenet" / "__init__.py").touch()
        (top / "program.py").write_text(PROGRAM)
        (top / "part.py").write_text(PART.format(1))
        yield top


def run(top, *user):
    """Run the program, as `user` if given. Return its result, and whether it was compiled or loaded."""
    environment = {"HOME": str(top / "home"), "TMPDIR": str(top / "tmp")}
    command = [sys.executable, "-B", top / "program.py", *map(str, user)]
    process = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=120)
    assert (process.returncode, process.stderr) == (0, "")
    return tuple(json.loads(process.stdout))


def test_code_is_compiled_once_and_again_after_damage_or_a_change_in_another_file(top):
    assert [run(top), run(top)] == [(2, "compiled"), (2, "loaded")]
    (index,) = top.rglob("*.nbi")
    index.write_bytes(index.read_bytes()[:40])
    assert [run(top), run(top)] == [(2, "compiled"), (2, "loaded")]
    (top / "part.py").write_text(PART.format(5))
    assert run(top) == (6, "compiled")


CHANGES_TO_NUMBA = {
    "the class has moved": "del caching.FunctionCache",
    "the runtime has moved": "del numba.core.runtime.rtsys",
    "a method has gone": "del caching.Cache._index_key",
    "the constructor differs": "caching.Cache.__init__ = lambda self, function, more: None",
    "loading differs": "caching.Cache._load_overload = lambda self: None",
    "saving differs": "caching.Cache.save_overload = lambda self: None",
    "the key is not asked for": (
        "for name in '_load_overload', '_save_overload':\n"
        "    source = textwrap.dedent(inspect.getsource(getattr(caching.Cache, name)))\n"
        "    exec(source.replace('self._index_key(', 'Cache._index_key(self, '), vars(caching))\n"
        "    setattr(caching.Cache, name, getattr(caching, name))"
    ),
    "our folder is ignored": "del caching.CacheImpl._locator_classes[0]",
}


@pytest.mark.long
@pytest.mark.parametrize("change", CHANGES_TO_NUMBA.values(), ids=CHANGES_TO_NUMBA)
def test_when_numbas_private_cache_changes_code_is_compiled_and_never_stale(top, change):
    imports = "import inspect, textwrap, numba.core.runtime\nfrom numba.core import caching\n"
    # The first compilation imports the parts of numba that would follow such a change in a real release.
    (top / "program.py").write_text(f"{imports}numba.njit(lambda: 1)()\n{change}\n{PROGRAM}")
    assert run(top) == (2, "compiled")
    (top / "part.py").write_text(PART.format(5))
    assert run(top) == (6, "compiled")
    assert all(index.is_relative_to(top / "spacenet") for index in top.rglob("*.nbi"))


@pytest.mark.packets
def test_a_read_only_install_is_cached_in_the_users_home(top):
    os.chown(top / "home", USER, USER)
    assert [run(top, USER), run(top, USER)] == [(2, "compiled"), (2, "loaded")]
    (index,) = top.rglob("*.nbi")
    assert index.is_relative_to(top / "home" / ".cache" / "spacenet")


@pytest.fixture
def choose_folder(top, monkeypatch):
    """Return the function that picks root's cache folder, set up as under `sudo -E`.

    The install and HOME belong to the user who called sudo.
    """
    import pwd

    (top / "root").mkdir(0o700)
    os.chown(top / "home", USER, USER)
    os.chown(top / "spacenet", USER, USER)
    monkeypatch.setattr(code_cache, "_PACKAGE", top / "spacenet")
    monkeypatch.setattr(tempfile, "tempdir", str(top / "tmp"))
    monkeypatch.setattr(
        pwd, "getpwuid", lambda _: pwd.struct_passwd(("root", "", 0, 0, "", f"{top}/root", ""))
    )
    monkeypatch.setenv("HOME", str(top / "home"))
    monkeypatch.setenv("XDG_CACHE_HOME", str(top / "home" / "caches"))
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(top / "home" / "numba"))
    return code_cache.code_cache_folder.__wrapped__


@pytest.mark.packets
def test_under_sudo_root_keeps_to_its_own_home(top, choose_folder):
    assert choose_folder() == top / "root" / ".cache" / "spacenet" / "compiled"
    assert [*(top / "home").iterdir(), *(top / "spacenet").glob("__pycache__")] == []


@pytest.mark.packets
@pytest.mark.parametrize("part", [".cache", ".cache/spacenet/compiled"])
@pytest.mark.parametrize(("owner", "mode"), [(USER, 0o700), (0, 0o777), (0, 0o770)])
def test_root_passes_over_a_cache_that_another_user_can_write(top, choose_folder, part, owner, mode):
    choose_folder()
    os.chown(top / "root" / part, owner, 0)
    (top / "root" / part).chmod(mode)
    assert choose_folder() == top / "tmp" / "spacenet-compiled-0"


@pytest.mark.packets
def test_with_no_safe_place_nothing_is_cached(top, choose_folder):
    (top / "root").chmod(0o777)
    (top / "tmp" / "spacenet-compiled-0").symlink_to(top / "home")
    assert choose_folder() is None


@pytest.mark.packets
def test_sudo_leaves_no_bytecode_of_roots_in_the_callers_install(top):
    shutil.copytree(
        ROOT / "spacenet", top / "spacenet", ignore=shutil.ignore_patterns("__pycache__"), dirs_exist_ok=True
    )
    for path in (top / "spacenet", *(top / "spacenet").rglob("*")):
        os.chown(path, USER, USER)
    command = [sys.executable, "-m", "spacenet", "validate", "missing.yaml"]
    environment = {"NUMBA_CACHE_DIR": str(top / "tmp")}
    process = subprocess.run(command, cwd=top, env=environment, capture_output=True, text=True, timeout=120)
    assert "missing.yaml" in process.stderr
    assert list(top.rglob("*.pyc"))
    assert {path.lstat().st_uid for path in (top / "spacenet").rglob("*")} == {USER}
