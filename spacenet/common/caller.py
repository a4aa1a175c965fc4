"""The caller is the user who ran the command. Under sudo that is not root, and new files belong to them."""

import contextlib
import os
from pathlib import Path


def give_to_caller(path: Path) -> None:
    """Under sudo, make the user who called sudo the owner of a file or folder that SpaceNet made."""
    if ids := _sudo_ids():
        # Shared folders of a VM and FAT disks have no owners to set.
        with contextlib.suppress(PermissionError):
            os.chown(path, *ids, follow_symlinks=False)


def make_folders(path: Path) -> list[Path]:
    """Make a folder and those above it for the caller, and return the ones that were missing."""
    missing = [folder for folder in (*reversed(path.parents), path) if not folder.exists()]
    for folder in missing:
        folder.mkdir(exist_ok=True)
        give_to_caller(folder)
    return missing


def caller_home() -> Path:
    """Return the caller's home folder. Under sudo, HOME is root's, so the user database is asked instead."""
    if ids := _sudo_ids():
        import pwd

        with contextlib.suppress(KeyError):
            return Path(pwd.getpwuid(ids[0]).pw_dir)
    return Path(os.path.expanduser("~"))


def _sudo_ids() -> tuple[int, int] | None:
    uid, gid = os.environ.get("SUDO_UID", ""), os.environ.get("SUDO_GID", "")
    is_sudo = uid.isdigit() and gid.isdigit() and hasattr(os, "geteuid") and os.geteuid() == 0
    return (int(uid), int(gid)) if is_sudo else None
