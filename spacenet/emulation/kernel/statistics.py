"""Reads the kernel's counters of CPU time, memory and dropped packets."""

import contextlib
import os
import time
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

from spacenet.emulation.kernel.namespaces import in_network


class CoreTimes(NamedTuple):
    """Holds the time that one core has spent moving packets, and the time that a hypervisor withheld it."""

    softirq_s: float
    stolen_s: float


def core_times() -> list[CoreTimes]:
    """Return the times of each core that this process may use."""
    usable = {f"cpu{core}" for core in os.sched_getaffinity(0)}
    lines = [line.split() for line in Path("/proc/stat").read_text().splitlines() if line.startswith("cpu")]
    tick_s = 1 / os.sysconf("SC_CLK_TCK")
    return [CoreTimes(int(line[7]) * tick_s, int(line[8]) * tick_s) for line in lines if line[0] in usable]


class UsageMeter:
    """Adds up the CPU time and memory of some processes and their descendants."""

    def __init__(self) -> None:
        self._cpu_s_by_pid: dict[int, float] = {}
        self._ended_cpu_s = 0.0

    def measure(self, pids: Iterable[int]) -> tuple[float, float]:
        """Return the CPU seconds so far, with those of processes measured before, and the MB held now."""
        pending = list(pids)
        unseen = set(self._cpu_s_by_pid)
        memory_kb = 0
        while pending:
            pid = pending.pop()
            unseen.discard(pid)
            with contextlib.suppress(OSError, IndexError):  # The process has just ended.
                # This is the clock that clock_getcpuclockid gives. /proc counts in ticks, which are coarse.
                self._cpu_s_by_pid[pid] = time.clock_gettime(~pid << 3 | 2)
                rollup = Path(f"/proc/{pid}/smaps_rollup").read_bytes()
                memory_kb += int(rollup.split(b"\nPss:")[1].split()[0])
                pending += map(int, Path(f"/proc/{pid}/task/{pid}/children").read_bytes().split())
        for pid in unseen:
            if not os.path.exists(f"/proc/{pid}"):
                self._ended_cpu_s += self._cpu_s_by_pid.pop(pid)
        return self._ended_cpu_s + sum(self._cpu_s_by_pid.values()), memory_kb * 1024 / 1e6


def packets_without_route(network: int, has_ipv6: bool) -> int:
    """Return how many packets a network namespace has dropped for want of a route, or as their TTL ran out.

    IPv4 does not count what a raw socket could not send.
    """
    tables = Path("/proc/thread-self/net")
    with in_network(network):
        ipv4_lines = "".join((tables / name).read_text() for name in ("snmp", "netstat")).splitlines()
        ipv6_words = (tables / "snmp6").read_text().split() if has_ipv6 else []
    counters = dict(zip(ipv6_words[::2], ipv6_words[1::2], strict=True))
    for group in ("Ip:", "Icmp:", "IpExt:"):
        # Each group is a line of names and then a line of values.
        counters |= zip(*(line.split() for line in ipv4_lines if line.startswith(group)), strict=True)
    names = ["InNoRoutes", "OutNoRoutes", "InHdrErrors"]
    if has_ipv6:
        names += [f"Ip6{name}" for name in names]
    # IPv4 has no counter for an echo reply that found no route.
    unanswered = int(counters["InEchos"]) - int(counters["OutEchoReps"])
    return sum(int(counters[name]) for name in names) + unanswered


def has_unread_device_news(network: int) -> bool:
    """Return whether a netlink socket in the namespace has news of devices that its owner has yet to read."""
    netlink_route, link_group = "0", 1
    with in_network(network):
        lines = Path("/proc/thread-self/net/netlink").read_text().splitlines()[1:]
    return any(
        family == netlink_route and int(groups, 16) & link_group and int(unread_bytes)
        for _, family, _, groups, unread_bytes, *_ in map(str.split, lines)
    )
