"""Gives a process of pytest a /run of its own, so that two of them can emulate side by side.

SpaceNet keeps its registry of runs in /run. With one registry, a test would see the runs of its neighbour
in `spacenet status` and in `host_state()`, and its neighbour would clear away what it had left on purpose.
"""

import ctypes
import functools
import os
import subprocess
import tempfile
from pathlib import Path

_CLONE_NEWNS = 0x20000


@functools.cache
def use_private_run_folder():
    """Move this thread, and all that it starts from now on, to a mount namespace with a new /run.

    The new /run has everything that the host's has, except SpaceNet's runs. The host sees no change.
    """
    if ctypes.CDLL(None, use_errno=True).unshare(_CLONE_NEWNS) != 0:
        raise OSError(ctypes.get_errno(), "Cannot make a mount namespace")
    _mount("--make-rslave", "/")
    scratch = Path(tempfile.mkdtemp())
    _mount("-t", "tmpfs", "-o", "mode=755", "run", scratch)
    for original in Path("/run").iterdir():
        if not original.name.startswith("spacenet-"):
            _mirror(original, scratch / original.name)
    _mount("--move", scratch, "/run")
    scratch.rmdir()
    # As under systemd, a mount that escapes from a node's namespace now shows in ours.
    _mount("--make-rshared", "/")


def _mirror(original, copy):
    if original.is_symlink():
        copy.symlink_to(os.readlink(original))
        return
    if original.is_dir():
        copy.mkdir()
    else:
        copy.touch()
    _mount("--rbind", original, copy)


def _mount(*arguments):
    subprocess.run(["mount", "-n", *arguments], check=True)
