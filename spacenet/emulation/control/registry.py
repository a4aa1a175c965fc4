"""Keeps a scratch folder under /run for each run, by which live runs are found and dead ones cleared away."""

import contextlib
import fcntl
import json
import os
import shutil
import tempfile
from dataclasses import dataclass
from pathlib import Path

from spacenet.emulation.kernel.processes import kill_if, start_time
from spacenet.errors import HostError

_PARENT = Path("/run")
_PREFIX = "spacenet-"
_RECORD = "run.json"


@dataclass(frozen=True)
class RegisteredRun:
    """Holds what the scratch folder of a run, live or dead, says of the run."""

    path: Path
    run_folder: Path
    is_live: bool
    init: tuple[int, int] | None
    """These are the number and start time of its PID namespace's init. No later process can have both."""
    is_worker: bool
    """This is true for the folder of one of the run's workers, and false for that of its controller."""

    @property
    def socket(self) -> Path:
        return self.path / "control.sock"


class ScratchFolder:
    """A run's folder under /run. Its process locks it, and the kernel drops the lock as the process ends."""

    def __init__(self, run_folder: Path, *, is_worker: bool = False) -> None:
        self.path = Path(tempfile.mkdtemp(prefix=_PREFIX, dir=_PARENT))
        self.socket = self.path / "control.sock"
        self.nodes = self.path / "nodes"
        self._record = {"run_folder": str(run_folder.resolve()), "worker": is_worker}
        self._lock = os.open(self.path, os.O_RDONLY)
        fcntl.flock(self._lock, fcntl.LOCK_EX)
        self.record(None)
        self.nodes.mkdir()

    def record(self, init_pid: int | None) -> None:
        init = None if init_pid is None else (init_pid, start_time(init_pid))
        partial = self.path / "run.partial"
        # The key is one that earlier releases wrote, whose leftovers `clean` must still find.
        partial.write_text(json.dumps({**self._record, "keeper": init}))
        partial.replace(self.path / _RECORD)

    def remove(self) -> None:
        _remove(self.path)
        os.close(self._lock)


def entries() -> list[RegisteredRun]:
    """Return every run that has a scratch folder. A folder counts only if it is root's and has our record."""
    if not hasattr(os, "geteuid") or os.geteuid() != 0:
        raise HostError("Live runs belong to root. Run this with sudo.")
    runs = []
    for path in sorted(_PARENT.glob(f"{_PREFIX}*")):
        with contextlib.suppress(OSError, ValueError, KeyError, TypeError):
            if not path.is_symlink() and path.stat().st_uid == 0:
                record = json.loads((path / _RECORD).read_text())
                init = tuple(record["keeper"]) if record["keeper"] else None
                folder = Path(record["run_folder"])
                is_worker = record.get("worker", False)
                runs.append(RegisteredRun(path, folder, _is_locked(path), init, is_worker))
    return runs


def clean(run_folder: Path | None = None) -> list[Path]:
    """Remove what dead runs left, and return their run folders, which stay. Live runs are not touched."""
    dead = [entry for entry in entries() if not entry.is_live and run_folder in (None, entry.run_folder)]
    for entry in dead:
        if entry.init:
            _end_init(*entry.init)
        _remove(entry.path)
    return list(dict.fromkeys(entry.run_folder for entry in dead))


def _remove(path: Path) -> None:
    """Remove a scratch folder, its record last, so that `clean` can finish a removal that was cut short."""
    with contextlib.suppress(FileNotFoundError):
        shutil.rmtree(path / "nodes")
    shutil.rmtree(path, ignore_errors=True)


def _is_locked(path: Path) -> bool:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        fcntl.flock(descriptor, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except BlockingIOError:
        return True
    finally:
        os.close(descriptor)
    return False


def _end_init(pid: int, recorded_start_time: int) -> None:
    """Kill the init of a dead run's PID namespace. It has normally gone with its controller."""
    kill_if(pid, lambda pinned_pid: start_time(pinned_pid) == recorded_start_time)
