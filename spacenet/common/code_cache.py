"""This module chooses the folder in which compiled code is cached.

Loading that code runs it, so each user has a cache of their own. Under sudo, root neither reads the caller's
cache nor leaves files in it.
"""

import contextlib
import os
import stat
import sys
import tempfile
from collections.abc import Iterator
from functools import cache
from pathlib import Path

_PACKAGE = Path(__file__).resolve().parents[1]


@cache
def code_cache_folder() -> Path | None:
    """Return the first cache folder that is writable and safe.

    Return None if there is no such folder. Code is then compiled in every run.
    """
    for folder, trusted in _candidate_folders():
        with contextlib.suppress(OSError):
            if _make_private(folder, trusted):
                tempfile.TemporaryFile(dir=folder).close()
                return folder
    return None


def spare_the_owner() -> None:
    """Under sudo, keep root's bytecode out of a user's install, because the user could not remove it."""
    if sys.platform == "win32" or os.geteuid() != 0 or (owner := _PACKAGE.stat()).st_uid == 0:
        return
    sys.dont_write_bytecode = True
    # The modules that were imported before this call have had their bytecode written already.
    for path in (*_PACKAGE.rglob("__pycache__"), *_PACKAGE.rglob("__pycache__/*.pyc")):
        with contextlib.suppress(OSError):
            if path.lstat().st_uid == 0:
                os.chown(path, owner.st_uid, owner.st_gid, follow_symlinks=False)


def _candidate_folders() -> Iterator[tuple[Path, Path | None]]:
    """Yield the possible cache folders, best first, each with a parent that needs no checking, or None."""
    if configured := os.environ.get("NUMBA_CACHE_DIR"):
        yield Path(configured).resolve() / "spacenet", None
    if sys.platform == "win32":
        yield Path(os.environ.get("LOCALAPPDATA") or tempfile.gettempdir(), "spacenet", "compiled"), None
        return
    import pwd

    user = os.geteuid()
    if _PACKAGE.stat().st_uid == user:
        # This is safe, because whoever can write here can change the program itself.
        yield _PACKAGE / "__pycache__" / "compiled", _PACKAGE
    if os.path.isabs(caches := os.environ.get("XDG_CACHE_HOME", "")):
        yield Path(caches).resolve() / "spacenet" / "compiled", None
    # Sudo may keep the caller's HOME, so the user database has the last word.
    homes = [os.environ.get("HOME", "")]
    with contextlib.suppress(KeyError):
        homes.append(pwd.getpwuid(user).pw_dir)
    for home in filter(os.path.isabs, homes):
        yield Path(home, ".cache").resolve() / "spacenet" / "compiled", None
    with contextlib.suppress(OSError):
        yield Path(tempfile.gettempdir()).resolve() / f"spacenet-compiled-{user}", None


def _make_private(folder: Path, trusted: Path | None) -> bool:
    """Make the folder from the top down, and return whether it is private to this user.

    Stop at any parent in which another user could swap what lies below.
    """
    if sys.platform == "win32":
        folder.mkdir(parents=True, exist_ok=True)
        return True
    user = os.geteuid()
    for parent in reversed(folder.parents):
        if trusted is None or not trusted.is_relative_to(parent):
            if not os.path.lexists(parent):
                parent.mkdir(0o755, exist_ok=True)
            if not _guards_its_entries(parent.lstat(), user):
                return False
    folder.mkdir(0o700, exist_ok=True)
    status = folder.lstat()
    return stat.S_ISDIR(status.st_mode) and status.st_uid == user and not status.st_mode & 0o077


def _guards_its_entries(status: os.stat_result, user: int) -> bool:
    """Return whether this is a folder in which only `user` and root can replace the user's entries."""
    # Many systems give each user a group of their own, and let that group write. Root trusts no group.
    open_to_group = status.st_mode & stat.S_IWGRP and (user == 0 or status.st_gid != os.getegid())
    shared = (status.st_mode & stat.S_IWOTH or open_to_group) and not status.st_mode & stat.S_ISVTX
    return stat.S_ISDIR(status.st_mode) and status.st_uid in (0, user) and not shared
