"""This module finds how much more memory this process may take."""

import contextlib
import math
import os
import sys
from collections.abc import Iterator
from pathlib import Path

from spacenet.errors import HostError

_LIBRARIES_MB = 600
"""NumPy, SciPy and LLVM map this much address space, as measured on two cores. With more cores they map more.
"""


def free_memory_mb() -> float:
    """Return the machine's available memory, or the container's limit if that is lower.

    Outside Linux, return all the physical memory, or infinity where the system does not say.
    """
    if sys.platform == "linux":
        with contextlib.suppress(OSError, KeyError):
            return min([_kernel_mb("/proc/meminfo", "MemAvailable"), *_cgroup_memory_mb()])
    with contextlib.suppress(AttributeError, OSError, ValueError):
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") / 1e6
    return math.inf


def ulimit_room_mb() -> dict[str, float]:
    """Return the memory that is left under each limit that the shell has set, by the command that sets it."""
    if sys.platform != "linux":
        return {}
    import resource

    limits = {"ulimit -v": (resource.RLIMIT_AS, "VmSize"), "ulimit -d": (resource.RLIMIT_DATA, "VmData")}
    room_mb = {}
    for name, (kind, usage_key) in limits.items():
        if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            with contextlib.suppress(OSError, KeyError):
                room_mb[name] = limit / 1e6 - _kernel_mb("/proc/self/status", usage_key)
    return room_mb


def require_room_for_libraries() -> None:
    """Check that `ulimit -v` leaves room for the numerical libraries.

    Call this before importing NumPy. If address space is short, OpenBLAS spins for ever as it loads.
    """
    if (room_mb := ulimit_room_mb().get("ulimit -v", math.inf)) < _LIBRARIES_MB:
        raise HostError(
            f"The planner's libraries map about {_LIBRARIES_MB} MB, and `ulimit -v` leaves {room_mb:.0f} MB. "
            "Raise it to 1000000 or more."
        )


def _kernel_mb(file: str, key: str) -> float:
    figures = dict(line.split(":", 1) for line in Path(file).read_text(errors="replace").splitlines())
    return int(figures[key].split()[0]) * 1024 / 1e6


def _cgroup_memory_mb() -> Iterator[float]:
    """Yield the memory limit of this process's cgroup and of each above it. /proc/meminfo shows none."""
    for line in Path("/proc/self/cgroup").read_text().splitlines():
        _, controllers, group = line.split(":", 2)
        root, file = {"": ("", "memory.max"), "memory": ("memory", "memory.limit_in_bytes")}.get(
            controllers, ("", "")
        )
        for level in (Path(group), *Path(group).parents) if file else ():
            with contextlib.suppress(OSError, ValueError):
                yield int(Path("/sys/fs/cgroup", root, level.relative_to("/"), file).read_text()) / 1e6
