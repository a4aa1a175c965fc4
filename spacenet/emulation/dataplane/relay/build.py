"""Compiles the relay when it is first needed, so that installing the package needs no compiler."""

import atexit
import hashlib
import os
import platform
import shutil
import subprocess
import tempfile
from collections.abc import Sequence
from functools import cache
from pathlib import Path

from spacenet.common.code_cache import code_cache_folder
from spacenet.errors import HostError

SOURCES = Path(__file__).with_name("program")
_FLAGS = ("-std=gnu11", "-O2", "-g", "-pthread")
_INSTALL = "Install one, with the C library's headers: sudo apt-get install gcc libc6-dev"


@cache
def relay_program() -> Path:
    """Return the path of the relay, which is compiled unless the cache has one made from these sources."""
    program = _folder() / f"relay-{_fingerprint()}"
    if not _runs(program):
        # Several workers may compile at once, so each puts a whole program in place in one step.
        try:
            with tempfile.TemporaryDirectory(dir=program.parent) as scratch:
                compile_program(sorted(SOURCES.glob("*.c")), Path(scratch, "relay"))
                Path(scratch, "relay").replace(program)
        except OSError as error:
            raise HostError(
                f"The relay cannot be stored in {program.parent} ({error.strerror}). Make room there, or set "
                "NUMBA_CACHE_DIR to another folder."
            ) from None
        if not _runs(program):
            raise HostError(
                f"The relay was compiled, but cannot be run from {program.parent}. If that file system is "
                "mounted with noexec, set NUMBA_CACHE_DIR to a folder on another."
            )
    return program


def compile_program(sources: Sequence[Path], program: Path, more_flags: Sequence[str] = ()) -> None:
    """Compile and link C files with the system's compiler, or raise HostError."""
    compiler = _compiler()
    fix = "Unset CC to use the system's own." if os.environ.get("CC", "").strip() else _INSTALL
    argv = [*compiler, *_FLAGS, *more_flags, f"-I{SOURCES}", *map(str, sources), "-o", str(program), "-lm"]
    try:
        done = subprocess.run(
            argv, stdin=subprocess.DEVNULL, capture_output=True, text=True, errors="replace"
        )
    except OSError as error:
        raise HostError(
            f"The relay needs a C compiler, and {compiler[0]} cannot be run ({error.strerror}). {fix}"
        ) from None
    if done.returncode:
        complaint = next((line for line in done.stderr.splitlines() if "error" in line), done.stderr.strip())
        raise HostError(
            f"The relay needs a C compiler that works, and {compiler[0]} failed"
            f" ({complaint or f'status {done.returncode}'}). {fix}"
        )


def _compiler() -> list[str]:
    if chosen := os.environ.get("CC", "").split():
        return chosen
    for name in ("cc", "gcc", "clang"):
        if shutil.which(name):
            return [name]
    raise HostError(f"The relay needs a C compiler, once. {_INSTALL}")


def _folder() -> Path:
    if cached := code_cache_folder():
        return cached
    scratch = tempfile.mkdtemp(prefix="spacenet-relay-")
    atexit.register(shutil.rmtree, scratch, ignore_errors=True)
    return Path(scratch)


def _fingerprint() -> str:
    """Return a hash of the sources and of the kind of machine, since machines may share a home folder."""
    digest = hashlib.sha256(repr((_FLAGS, platform.machine(), platform.libc_ver())).encode())
    for source in sorted(SOURCES.glob("*.[ch]")):
        digest.update(source.read_bytes())
    return digest.hexdigest()[:16]


def _runs(program: Path) -> bool:
    """Return whether the program is there and undamaged. With no arguments, the relay only says its usage."""
    try:
        return subprocess.run([program], capture_output=True).stderr.startswith(b"Usage: relay")
    except OSError:
        return False
