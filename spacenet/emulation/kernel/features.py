"""Finds out what this kernel allows, by trying it. A `try_` function raises OSError if the kernel refuses."""

import os
import socket
import subprocess

from spacenet.emulation.kernel import namespaces


def try_namespaces() -> None:
    flags = namespaces.CLONE_NEWNET | namespaces.CLONE_NEWNS | namespaces.CLONE_NEWPID
    namespaces.in_thread(lambda: namespaces.unshare(flags))


def try_real_time_priority() -> None:
    with subprocess.Popen(["cat"], stdin=subprocess.PIPE) as child:
        os.sched_setscheduler(child.pid, os.SCHED_FIFO, os.sched_param(1))


def has_ipv6() -> bool:
    return os.path.isdir("/proc/sys/net/ipv6")


def has_congestion_control(name: str) -> bool:
    with socket.socket() as tcp:
        try:
            tcp.setsockopt(socket.IPPROTO_TCP, socket.TCP_CONGESTION, name.encode())
        except OSError:
            return False
    return True
