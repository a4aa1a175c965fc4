"""The kernel settings of a node. Each belongs to the node's own network namespace, never to the host."""

import contextlib
from collections.abc import Collection, Iterator
from pathlib import Path

from spacenet.emulation.kernel import namespaces

PROC = Path("/proc")
_TCP_BUFFER_BYTES = 256 * 2**20
"""This has room for the bandwidth-delay product of 2 Gbit/s over a round trip of half a second."""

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
    """Yield a new /proc, through which to write the sysctls of a batch of new nodes.

    Within one /proc, the kernel keeps every namespace's `ipv4` folder in one hash chain. With ten thousand
    nodes, nine tenths of the time to start a node would go on searching that chain.
    """
    with contextlib.ExitStack() as stack:
        try:
            proc = stack.enter_context(namespaces.detached("proc"))
        except OSError:  # Linux before 5.2 cannot make a mount that is attached nowhere.
            proc = PROC
        yield proc


def set_node_sysctls(proc: Path, *, forwards: bool, has_ipv6: bool) -> None:
    """Make the calling thread's network namespace fit to be a node."""
    settings = {**_SYSCTLS, "ipv4/ip_forward": int(forwards)}
    if has_ipv6:
        settings |= {**_IPV6_SYSCTLS, "ipv6/conf/all/forwarding": int(forwards)}
    else:
        silence_ipv6(proc)
    for name, value in settings.items():
        with open(f"{proc}/sys/net/{name}", "wb", buffering=0) as file:
            file.write(str(value).encode())


def silence_ipv6(proc: Path = PROC) -> None:
    """Turn IPv6 off in the calling thread's network namespace, so that new devices send no solicitations."""
    setting = proc / "sys/net/ipv6/conf/default/disable_ipv6"
    if setting.exists():
        setting.write_text("1")


def hash_multipath_by_port(network: int, ip_versions: Collection[int]) -> None:
    """Spread connections over a route's next hops. By default the two addresses alone choose the hop."""
    with namespaces.in_network(network):
        for version in ip_versions:
            (PROC / f"sys/net/ipv{version}/fib_multipath_hash_policy").write_text("1")


def ask_for_ecn(network: int) -> None:
    """Make TCP ask for ECN when it connects, over IPv6 too. By default it agrees to ECN but never asks."""
    with namespaces.in_network(network):
        (PROC / "sys/net/ipv4/tcp_ecn").write_text("1")


def forwards_ipv4() -> bool:
    """Return whether the calling thread's network namespace forwards packets."""
    return (PROC / "sys/net/ipv4/ip_forward").read_text().strip() == "1"


def start_forwarding_ipv4() -> None:
    """Make the calling thread's network namespace forward packets."""
    (PROC / "sys/net/ipv4/ip_forward").write_text("1")
