"""Builds the netlink messages that `ip` would send for devices, addresses, neighbours and routes."""

import socket
import struct
from collections.abc import Sequence

from spacenet.emulation.kernel.netlink import CREATE, REPLACE, Message, attribute, attributes, text, u32

LOOPBACK = 1
_NEWLINK, _DELLINK, _GETLINK, _NEWADDR, _NEWNEIGH, _GETSTATS = 16, 17, 18, 20, 28, 94
_NEWROUTE, _DELROUTE, _GETROUTE = 24, 25, 26
_IFLA_ADDRESS, _IFLA_IFNAME, _IFLA_MTU, _IFLA_TXQLEN, _IFLA_LINKINFO = 1, 3, 4, 13, 18
_IFLA_NET_NS_FD, _IFLA_CARRIER, _IFLA_GSO_MAX_SEGS = 28, 33, 40
_IFLA_INFO_KIND, _IFLA_INFO_DATA, _VETH_INFO_PEER = 1, 2, 1
_IFA_LOCAL, _NDA_DST, _NDA_LLADDR, _RTA_DST, _RTA_OIF, _RTA_GATEWAY = 2, 1, 2, 1, 4, 5
_IFF_UP, _NUD_PERMANENT, _NO_DUPLICATE_CHECK = 1, 0x80, 2
_TABLE_MAIN, _PROTOCOL_STATIC, _SCOPE_NOWHERE, _UNICAST, _ONLINK = 254, 4, 255, 1, 4
_RTA_MULTIPATH, _WHOLE_ROUTE, _DEAD_HOP, _MOST_WEIGHT = 9, 0x2000, 1 | 16, 256
_VXLAN_ID, _VXLAN_LOCAL, _VXLAN_LEARNING = 1, 4, 7
_VXLAN_PORT, _VXLAN_LOCAL6, _VXLAN_UDP_CHECKSUM = 15, 17, 18
_AF_BRIDGE, _NTF_SELF, _NDA_PORT = 7, 2, 6
_HOP = struct.Struct("HBBi")


def _device(index: int, flags: int = 0, mask: int = 0) -> bytes:
    return struct.pack("BxHiII", 0, 0, index, flags, mask)


def add_veth(
    index: int, name: str, peer_index: int, peer_name: str, peer_namespace: int, mtu: int
) -> Message:
    size = attribute(_IFLA_MTU, u32(mtu))
    peer = _device(peer_index) + attribute(_IFLA_IFNAME, text(peer_name)) + size
    peer += attribute(_IFLA_NET_NS_FD, u32(peer_namespace))
    data = attribute(_IFLA_INFO_DATA, attribute(_VETH_INFO_PEER, peer))
    info = attribute(_IFLA_LINKINFO, attribute(_IFLA_INFO_KIND, text("veth")), data)
    body = _device(index) + attribute(_IFLA_IFNAME, text(name)) + size + info
    return Message("add a veth pair", _NEWLINK, CREATE, body)


def add_vxlan(index: int, name: str, namespace: int, mtu: int, vni: int, local: str, port: int) -> Message:
    """Build the request for a VXLAN device in `namespace`.

    The device's UDP socket, on `port`, is in the namespace to which the request is sent.
    """
    options = [
        attribute(_VXLAN_ID, u32(vni)),
        attribute(_VXLAN_LOCAL6 if ":" in local else _VXLAN_LOCAL, _packed(local)),
        attribute(_VXLAN_PORT, port.to_bytes(2)),
        attribute(_VXLAN_LEARNING, b"\0"),
        # The checksum catches fragments that were put together wrongly.
        attribute(_VXLAN_UDP_CHECKSUM, b"\1"),
    ]
    kind = attribute(_IFLA_INFO_KIND, text("vxlan"))
    body = _device(index) + attribute(_IFLA_IFNAME, text(name)) + attribute(_IFLA_MTU, u32(mtu))
    body += attribute(_IFLA_NET_NS_FD, u32(namespace))
    body += attribute(_IFLA_LINKINFO, kind, attribute(_IFLA_INFO_DATA, *options))
    return Message("add a VXLAN device", _NEWLINK, CREATE, body)


def set_vxlan_peer(index: int, address: str, port: int) -> Message:
    """Build the request that tells a VXLAN device where to send every frame."""
    body = struct.pack("BxxxiHBB", _AF_BRIDGE, index, _NUD_PERMANENT, _NTF_SELF, 0)
    body += attribute(_NDA_LLADDR, bytes(6)) + attribute(_NDA_DST, _packed(address))
    return Message("set a tunnel's peer", _NEWNEIGH, CREATE, body + attribute(_NDA_PORT, port.to_bytes(2)))


def configure(index: int, mac: bytes, mtu: int, queue_frames: int) -> Message:
    body = _device(index) + attribute(_IFLA_ADDRESS, mac) + attribute(_IFLA_TXQLEN, u32(queue_frames))
    return Message("configure a device", _NEWLINK, 0, body + attribute(_IFLA_MTU, u32(mtu)))


def limit_gso_segments(index: int, packets: int) -> Message:
    """Build the request that limits how many TCP segments may leave by a device as one GSO packet."""
    body = _device(index) + attribute(_IFLA_GSO_MAX_SEGS, u32(packets))
    return Message("limit a device's segmentation offload", _NEWLINK, 0, body)


def get_counters(index: int) -> Message:
    return Message("count a device's packets", _GETSTATS, 0, struct.pack("BxxxII", 0, index, 1))


def frames_not_sent(reply: bytes) -> int:
    """Return `tx_dropped` from the reply to `get_counters`."""
    return int(struct.unpack_from("8Q", dict(attributes(reply[12:]))[1])[7])


def set_up(index: int, up: bool = True) -> Message:
    return Message("set a device up or down", _NEWLINK, 0, _device(index, _IFF_UP * up, _IFF_UP))


def set_carrier(index: int, on: bool) -> Message:
    return Message("set a carrier", _NEWLINK, 0, _device(index) + attribute(_IFLA_CARRIER, bytes([on])))


def get_device(index: int) -> Message:
    """Build the request to describe a device, which also makes the kernel announce its carrier at once.

    The kernel otherwise announces lost carriers once a second.
    """
    return Message("describe a device", _GETLINK, 0, _device(index))


def delete_device(index: int) -> Message:
    return Message("delete a device", _DELLINK, 0, _device(index))


def _family(address: str) -> int:
    return socket.AF_INET6 if ":" in address else socket.AF_INET


def _packed(address: str) -> bytes:
    return socket.inet_pton(_family(address), address)


def add_address(index: int, address: str) -> Message:
    """Build the request that gives a device an address, which has no subnet unless it is link-local."""
    packed = _packed(address)
    length = 64 if address.startswith("fe80:") else 8 * len(packed)
    flags = _NO_DUPLICATE_CHECK if _family(address) == socket.AF_INET6 else 0
    body = struct.pack("BBBBI", _family(address), length, flags, 0, index) + attribute(_IFA_LOCAL, packed)
    return Message("add an address", _NEWADDR, CREATE, body)


def add_neighbour(index: int, address: str, mac: bytes) -> Message:
    body = struct.pack("BxxxiHBB", _family(address), index, _NUD_PERMANENT, 0, 0)
    body += attribute(_NDA_DST, _packed(address)) + attribute(_NDA_LLADDR, mac)
    return Message("add a neighbour", _NEWNEIGH, REPLACE, body)


def _route(destination: str, scope: int = 0, flags: int = 0) -> bytes:
    family = _family(destination)
    packed = _packed(destination)
    kind = (_TABLE_MAIN, _PROTOCOL_STATIC, scope, _UNICAST)
    return struct.pack("8BI", family, 8 * len(packed), 0, 0, *kind, flags) + attribute(_RTA_DST, packed)


def replace_route(destination: str, hops: Sequence[tuple[str, int, float]]) -> Message:
    """Build the request that sets the route to one address.

    Each next hop is a gateway, a device and a weight. Weights are scaled to the kernel's range of 1 to 256.
    """
    heaviest = max(weight for _, _, weight in hops)
    packed = []
    for via, index, weight in hops:
        gateway = attribute(_RTA_GATEWAY, _packed(via))
        # An IPv6 gateway is link-local, and so on the link already.
        flags = _ONLINK if _family(via) == socket.AF_INET else 0
        weight_less_1 = max(0, round(_MOST_WEIGHT * weight / heaviest) - 1) if len(hops) > 1 else 0
        packed.append(_HOP.pack(_HOP.size + len(gateway), flags, weight_less_1, index) + gateway)
    return Message(
        "set a route", _NEWROUTE, REPLACE, _route(destination) + attribute(_RTA_MULTIPATH, *packed)
    )


def delete_route(destination: str) -> Message:
    return Message("delete a route", _DELROUTE, 0, _route(destination, scope=_SCOPE_NOWHERE))


def get_route(destination: str) -> Message:
    return Message("look up a route", _GETROUTE, 0, _route(destination, flags=_WHOLE_ROUTE))


def route_devices(reply: bytes) -> dict[int, float]:
    """Return the outgoing devices in the reply to `get_route`, with their weights."""
    fields = dict(attributes(reply[12:]))
    devices = {struct.unpack("I", fields[_RTA_OIF])[0]: 1.0} if _RTA_OIF in fields else {}
    hops = fields.get(_RTA_MULTIPATH, b"")
    while hops:
        length, flags, weight_less_1, index = _HOP.unpack_from(hops)
        if not flags & _DEAD_HOP:
            devices[index] = weight_less_1 + 1.0
        hops = hops[length:]
    return devices
