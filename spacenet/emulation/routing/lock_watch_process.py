"""Lends CPU time to background routers while others may be waiting for them inside the kernel.

One lock, the RTNL, guards the devices and routes of all network namespaces, and its waiters are served in
order. While flooding fills the cores, a daemon of idle priority waits most of a second for each turn on the
CPU. A few such daemons in the lock's queue therefore hold up the controller and the flows' own routers for
seconds. The kernel lends no priority through this lock, so this program does.

It runs among a worker's nodes, whose processes are all that it can see, and needs only the standard library.
"""

import contextlib
import os
import re
import time

_USES_LOCK = re.compile(rb"rtnl|rtnetlink|setsockopt|sock_close|ioctl")
"""A process that holds the lock or waits for it has one of these in the names on its kernel stack."""
_WAS_PREEMPTED = re.compile(rb"sys_(?:send|recv)")
"""The lock's holder may in turn be waiting for processes that lost the CPU while they handled a packet."""

_OWN_NICENESS, _AT_LOCK_NICENESS = -20, 0
_PREEMPTED_NICENESS = 12
"""Hundreds of processes may get this at once, and together they must not outweigh the flows' own routers."""

_CROWDED_TASKS_A_CORE = 16
"""With fewer runnable tasks than this, even a daemon of idle priority soon gets its turn."""
_LEAST_REST_S = 0.05
_REST_PER_WORK = 2
"""The program rests this many times as long as a look took, so it takes at most a third of a core."""


def _read(path: str) -> bytes:
    """Return the start of a file, or nothing if its process has ended or the kernel does not show it."""
    try:
        with open(path, "rb", buffering=0) as file:
            return file.read(4096)
    except OSError:
        return b""


def _is_crowded() -> bool:
    runnable = int(_read("/proc/loadavg").split()[3].partition(b"/")[0])
    return runnable > _CROWDED_TASKS_A_CORE * len(os.sched_getaffinity(0))


def _idle_processes() -> list[int]:
    pids = []
    for name in filter(str.isdigit, os.listdir("/proc")):
        with contextlib.suppress(ProcessLookupError):
            if os.sched_getscheduler(int(name)) == os.SCHED_IDLE:
                pids.append(int(name))
    return pids


def choose_niceness(stacks: dict[int, bytes], raised: dict[int, int]) -> dict[int, int]:
    """Return the niceness of each process that needs raising, given the stacks and the last such answer."""
    at_lock = {pid: _AT_LOCK_NICENESS for pid, stack in stacks.items() if _USES_LOCK.search(stack)}
    if at_lock.keys().isdisjoint(raised):
        return at_lock
    # A process that was raised is still at the lock, so the lock's holder is itself waiting.
    preempted = {pid: _PREEMPTED_NICENESS for pid, stack in stacks.items() if _WAS_PREEMPTED.search(stack)}
    return preempted | at_lock


def _set_priority(pid: int, policy: int, niceness: int) -> None:
    with contextlib.suppress(ProcessLookupError, PermissionError):
        os.sched_setscheduler(pid, policy, os.sched_param(0))
        os.setpriority(os.PRIO_PROCESS, pid, niceness)


def main() -> None:
    _set_priority(0, os.SCHED_OTHER, _OWN_NICENESS)
    raised: dict[int, int] = {}
    while True:
        began_s = time.thread_time()
        pids = [*raised, *_idle_processes()] if _is_crowded() else []
        wanted = choose_niceness({pid: _read(f"/proc/{pid}/stack") for pid in pids}, raised)
        for pid in raised.keys() - wanted.keys():
            _set_priority(pid, os.SCHED_IDLE, 0)
        for pid, niceness in wanted.items() - raised.items():
            _set_priority(pid, os.SCHED_OTHER, niceness)
        raised = wanted
        time.sleep(max(_LEAST_REST_S, _REST_PER_WORK * (time.thread_time() - began_s)))


if __name__ == "__main__":
    main()
