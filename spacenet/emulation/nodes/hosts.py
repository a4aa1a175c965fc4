"""A node of this machine: a Mininet host with its own names, folders and kernel settings."""

import contextlib
import os
import shutil
import subprocess
import threading
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from spacenet.emulation.dataplane.networks import NodeNetwork
from spacenet.emulation.kernel import iproute, namespaces
from spacenet.emulation.nodes.mininet_host import MininetHost
from spacenet.emulation.nodes.spec import NodeSpec

_TCP_BUFFER_BYTES = 256 * 2**20
"""Room for the bandwidth-delay product of 2 Gbit/s over a round trip of half a second."""

# Each belongs to the node's own network namespace. The host's are never written.
_SYSCTLS = {
    # Links are unnumbered, and a reply may come back another way.
    "ipv4/conf/all/rp_filter": 0,
    "ipv4/conf/default/rp_filter": 0,
    "ipv4/conf/all/send_redirects": 0,
    "ipv4/conf/default/send_redirects": 0,
    # A packet for a link with no carrier is then counted as having no route, and not dropped unseen.
    "ipv4/conf/all/ignore_routes_with_linkdown": 1,
    "ipv4/conf/default/ignore_routes_with_linkdown": 1,
    # A path can pass more than the usual 64 routers.
    "ipv4/ip_default_ttl": 255,
    "ipv4/icmp_ratemask": 0,
    # A routing daemon may join a multicast group on every device.
    "ipv4/igmp_max_memberships": 1024,
    "ipv4/tcp_rmem": f"4096 131072 {_TCP_BUFFER_BYTES}",
    "ipv4/tcp_wmem": f"4096 16384 {_TCP_BUFFER_BYTES}",
    # One measurement must not start from what an earlier one learnt.
    "ipv4/tcp_no_metrics_save": 1,
}
_IPV6_SYSCTLS = {
    "ipv6/conf/all/disable_ipv6": 0,
    "ipv6/conf/all/ignore_routes_with_linkdown": 1,
    "ipv6/conf/default/ignore_routes_with_linkdown": 1,
    "ipv6/conf/default/hop_limit": 255,
    "ipv6/icmp/ratelimit": 0,
    # A device is given its address and its neighbour, so it need neither make nor solicit any.
    "ipv6/conf/default/addr_gen_mode": 1,
    "ipv6/conf/default/accept_ra": 0,
    "ipv6/conf/default/accept_redirects": 0,
}


@contextlib.contextmanager
def fresh_proc() -> Iterator[Path]:
    """For the sysctls of a few new nodes.

    Within one /proc, the kernel keeps every namespace's `ipv4` in one hash chain. With ten thousand, nine
    tenths of a node's start would go on searching that.
    """
    with contextlib.ExitStack() as stack:
        try:
            proc = stack.enter_context(namespaces.detached("proc"))
        except OSError:  # Before Linux 5.2.
            proc = Path("/proc")
        yield proc


def silence_ipv6(proc: Path = Path("/proc")) -> None:
    """In the calling thread's network namespace, so that new devices send no solicitations."""
    setting = proc / "sys/net/ipv6/conf/default/disable_ipv6"
    if setting.exists():
        setting.write_text("1")


def private_mount_point(folder: str) -> str:
    """No folder is made on the host to mount on. Without one, the node has the folder in its /run alone."""
    return folder if os.path.isdir(folder) else _in_run(folder)


def _in_run(folder: str) -> str:
    """Where a private folder's files really are, since all of a node's /run is its own."""
    return folder if folder.startswith("/run/") else f"/run/private{folder}"


class NodeHost(MininetHost):
    """One node. `folder` is what it sees as /run.

    Until a program or a file needs more, it is only a network namespace, which is all that forwarding takes.
    """

    def __init__(
        self,
        spec: NodeSpec,
        pid_namespace: namespaces.PidNamespace,
        folder: Path,
        private_folders: Mapping[str, str],
        proc: Path,
    ) -> None:
        """The hosts file is beside `folder`."""
        super().__init__(spec.host_name, spec.address, self._start_program)
        self.spec, self._folder, self._private_folders = spec, folder, private_folders
        self._pid_namespace = pid_namespace
        self._namespaces: namespaces.Namespaces | None = None
        self._lock = threading.RLock()
        self.network = NodeNetwork(spec, namespaces.new_network(lambda: self._set_sysctls(proc)))
        addresses = [iproute.add_address(iproute.LOOPBACK, one) for one in spec.addresses.values()]
        self.network.netlink.send(iproute.set_up(iproute.LOOPBACK), *addresses)

    def furnish(self) -> namespaces.Namespaces:
        """Give it its own folders, mounts and host name, unless it has them."""
        with self._lock:
            if self._namespaces is None:
                self._make_folders()
                self._namespaces = self._pid_namespace.new_node(
                    self.network.descriptor, self.name, self._mount
                )
            return self._namespaces

    def open_shell(self) -> None:
        with self._lock:
            super().open_shell()

    def local_path(self, path: str) -> Path:
        """Where the controller finds what the node has in /run or in a private folder."""
        self.furnish()
        return self._folder / _in_run(path).removeprefix("/run/")

    def write_file(self, path: str, text: str) -> Path:
        local = self.local_path(path)
        draft, owner = local.with_name(f".{local.name}.partial"), local.parent.stat()
        draft.write_text(text, encoding="utf-8")
        os.chown(draft, owner.st_uid, owner.st_gid)
        return draft.replace(local)

    def spread_connections(self) -> None:
        """Over a route's next hops, which would otherwise be chosen by the two addresses alone."""
        with namespaces.in_network(self.network.descriptor):
            for version in self.spec.addresses:
                Path(f"/proc/sys/net/ipv{version}/fib_multipath_hash_policy").write_text("1")

    def packets_without_route(self) -> int:
        """So far, with those whose TTL ran out. IPv4 leaves out what a raw socket could not send."""
        with namespaces.in_network(self.network.descriptor):
            text = "".join(Path("/proc/thread-self/net", name).read_text() for name in ("snmp", "netstat"))
        lines = text.splitlines()
        counters: dict[str, str] = {}
        for row in ("Ip:", "Icmp:", "IpExt:"):
            counters |= zip(*(line.split() for line in lines if line.startswith(row)), strict=True)
        names = ["InNoRoutes", "OutNoRoutes", "InHdrErrors"]
        if 6 in self.spec.addresses:
            with namespaces.in_network(self.network.descriptor):
                words = Path("/proc/thread-self/net/snmp6").read_text().split()
            counters |= zip(words[::2], words[1::2], strict=True)
            names += [f"Ip6{name}" for name in names]
        # IPv4 has no counter for an echo's reply that found no route.
        unanswered = int(counters["InEchos"]) - int(counters["OutEchoReps"])
        return sum(int(counters[name]) for name in names) + unanswered

    def release(self) -> None:
        """Close what this process holds open, once the node's processes have ended."""
        super().release()
        self.network.close()
        if self._namespaces:
            os.close(self._namespaces.mnt)
            os.close(self._namespaces.uts)

    def _start_program(self, argv: Sequence[str], **options: Any) -> "subprocess.Popen[Any]":
        return self.furnish().run(lambda: self._pid_namespace.adopt(subprocess.Popen(argv, **options)))

    def _set_sysctls(self, proc: Path) -> None:
        settings = {**_SYSCTLS, "ipv4/ip_forward": int(self.spec.forwards)}
        if 6 in self.spec.addresses:
            settings |= {**_IPV6_SYSCTLS, "ipv6/conf/all/forwarding": int(self.spec.forwards)}
        else:
            silence_ipv6(proc)
        for name, value in settings.items():
            with open(f"{proc}/sys/net/{name}", "wb", buffering=0) as file:
                file.write(str(value).encode())

    def _make_folders(self) -> None:
        for folder, owner in {"/run/": "root", **self._private_folders}.items():
            path = self._folder / _in_run(folder).removeprefix("/run/")
            path.mkdir(parents=True, exist_ok=True)
            for level in path.relative_to(self._folder.parent).parents[:-1]:
                (self._folder.parent / level).chmod(0o755)
            path.chmod(0o755)
            with contextlib.suppress(LookupError):  # That protocol is not installed.
                shutil.chown(path, owner, owner)

    def _mount(self) -> None:
        namespaces.bind(self._folder.with_name("hosts"), "/etc/hosts")
        # A /run of its own also hides the host's name-service sockets, which would bypass /etc/hosts.
        namespaces.bind(self._folder, "/run")
        for folder in self._private_folders:
            if private_mount_point(folder) != _in_run(folder):
                namespaces.bind(Path(_in_run(folder)), folder)
