"""Gives each node its addresses and names. They follow from its index, so they never change during a run."""

from collections.abc import Iterable, Sequence
from ipaddress import IPv4Address, IPv6Address, ip_address
from typing import TYPE_CHECKING

from spacenet.emulation.dataplane.state import ControlTraffic
from spacenet.emulation.nodes.spec import NodeSpec

if TYPE_CHECKING:
    from spacenet.planning.nodes import Nodes

_FIRST_STATION = IPv4Address("10.0.0.1")
_FIRST_SATELLITE = IPv4Address("10.128.0.1")
_IPV6_PREFIX = IPv6Address("fd00::")
"""A node's IPv6 address ends in its IPv4 address."""
_MLD_ROUTERS = "ff02::16"


def node_spec(nodes: "Nodes", index: int, ip_versions: Sequence[int] = (4,)) -> NodeSpec:
    """Return the names and addresses of the node with this index."""
    host_name = nodes.host_names[index]
    if nodes.is_station(index):
        station = index - nodes.satellites
        aliases = set[str]()
        ipv4 = _FIRST_STATION + station
        device = f"to-gs{station + 1}"
    else:
        number = nodes.labels[index]
        aliases = {f"sat-{number}"} - {host_name}
        ipv4 = _FIRST_SATELLITE + index
        # A device's name holds 15 characters, which is enough for a catalogue number of nine digits.
        device = f"to-{number}"
    first, *more = (str(ipv4 if version == 4 else _IPV6_PREFIX + int(ipv4)) for version in ip_versions)
    return NodeSpec(index, host_name, tuple(aliases), first, device, bool(nodes.forwards[index]), *more)


def control_traffic_over(ip_versions: Sequence[int], control: ControlTraffic) -> ControlTraffic:
    """Return a protocol's control traffic in a run that has these versions of IP.

    The groups of a version that is off are left out. IPv6 adds the kernel's own reports of joining groups.
    """
    groups = tuple(group for group in control.multicast_groups if ip_address(group).version in ip_versions)
    if 6 not in ip_versions:
        return control._replace(multicast_groups=groups)
    return control._replace(
        multicast_groups=(*groups, _MLD_ROUTERS),
        link_addresses=(*control.link_addresses, multicast_mac(_MLD_ROUTERS).hex(":")),
        ipv6_protocols=control.ip_protocols,
    )


def multicast_mac(group: str) -> bytes:
    """Return the Ethernet address of a multicast group, by RFC 1112 and RFC 2464."""
    address = ip_address(group)
    if address.version == 6:
        return b"\x33\x33" + address.packed[-4:]
    return b"\x01\x00\x5e" + (int(address) & 0x7FFFFF).to_bytes(3)


def hosts_file(specs: Iterable[NodeSpec]) -> str:
    """Return the text of an /etc/hosts that names these nodes."""
    lines = [
        " ".join((address, spec.host_name, *spec.aliases))
        for spec in specs
        for address in spec.addresses.values()
    ]
    lines += ["::1 localhost"] * any(":" in line for line in lines)
    return "\n".join(["127.0.0.1 localhost", *lines, ""])
