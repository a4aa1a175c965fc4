"""Builds the netlink messages that `tc` would send, and reads the counters that it would show."""

import socket
import struct
from collections.abc import Sequence
from typing import NamedTuple

from spacenet.emulation.kernel.netlink import (
    CREATE,
    DUMP,
    ECHO,
    REPLACE,
    Message,
    attribute,
    attributes,
    text,
    u32,
)

ROOT, TOP, DATA_CLASS, TBF_CLASS = 0xFFFFFFFF, 0x10000, 0x10010, 0x10001
"""`tc` writes these handles as root, 1:, 1:10 and 1:1."""

_NEWQDISC, _GETQDISC, _NEWCLASS, _NEWFILTER = 36, 38, 40, 44
_GETCLASS = 42
_KIND, _OPTIONS, _STATS, _XSTATS = 1, 2, 3, 4
_INGRESS, _INGRESS_HANDLE = 0xFFFFFFF1, 0xFFFF0000
_HTB_PARMS, _HTB_INIT, _HTB_RATE64, _HTB_CEIL64 = 1, 2, 6, 7
_TBF_PARMS, _TBF_RATE64, _TBF_BURST = 1, 4, 6
_CODEL_LIMIT, _CODEL_ECN = 2, 4
_FQ_CODEL_LIMIT, _FQ_CODEL_ECN, _FQ_CODEL_MEMORY_LIMIT = 2, 4, 9
_ECN_MARK_OFFSETS = {text("codel"): 24, text("fq_codel"): 12}
"""The field `ecn_mark` lies this many bytes into tc_codel_xstats and into tc_fq_codel_xstats."""
_U32_CLASSID, _U32_SEL, _U32_ACT = 1, 5, 7
_NETEM_RATE, _NETEM_RATE64, _NETEM_LATENCY64 = 6, 8, 10
_ETHERNET, _ETH_P_IP, _ETH_P_IPV6, _ETH_P_ALL = 1, 0x0800, 0x86DD, 0x0003
_U32_MAX = 2**32 - 1
_TICKS_PER_S = 1e9 / 64

BURST_S = 0.002
"""A shaper whose timer is late may catch up on this much time. Less costs throughput on a busy machine."""
_OUR_R2Q = 11
"""This value of r2q marks an htb as SpaceNet's, since tc's default is 10.

It has no effect on a class that states its own quantum.
"""


class Qdisc(NamedTuple):
    """This is a qdisc as the kernel describes it. Its counts of packets wrap at 2**32."""

    device: int
    parent: int
    handle: int
    is_our_htb: bool
    sent_bytes: int
    sent_packets: int
    dropped: int
    backlog_frames: int
    backlog_bytes: int


class FrameMatch(NamedTuple):
    """This describes the frames that a u32 filter takes."""

    priority: int
    """Filters with lower numbers are tried first. The kernel wants a priority for each Ethernet type."""
    ethernet_type: int
    words: tuple[tuple[int, int, int], ...]
    """Each word to match is a mask, a value, and an offset from the end of Ethernet's header."""


_EVERYTHING = FrameMatch(9, _ETH_P_ALL, ((0, 0, 0),))


def protocol_matches(
    ip_protocols: Sequence[int], ipv6_protocols: Sequence[int] = (), link_addresses: Sequence[str] = ()
) -> list[FrameMatch]:
    """Return the matches for packets of these IP protocols, and for frames to these Ethernet addresses."""
    receivers = [int(address.replace(":", ""), 16) for address in link_addresses]
    return [
        *(FrameMatch(1, _ETH_P_IP, ((0xFF << 16, protocol << 16, 8),)) for protocol in ip_protocols),
        *(FrameMatch(3, _ETH_P_IPV6, ((0xFF << 8, protocol << 8, 4),)) for protocol in ipv6_protocols),
        *(
            FrameMatch(2, _ETH_P_ALL, ((0xFFFF, mac >> 32, -16), (_U32_MAX, mac & _U32_MAX, -12)))
            for mac in receivers
        ),
    ]


def get_qdiscs() -> Message:
    return Message("list the qdiscs", _GETQDISC, DUMP, bytes(20))


def get_root_qdisc(index: int) -> Message:
    return Message("describe a qdisc", _GETQDISC, ECHO, struct.pack("BxxxiIII", 0, index, 0, ROOT, 0))


def get_queue(index: int, parent: int) -> Message:
    return Message("describe a queue", _GETQDISC, ECHO, struct.pack("BxxxiIII", 0, index, 0, parent, 0))


def get_data_class(index: int) -> Message:
    return Message("describe a class", _GETCLASS, ECHO, struct.pack("BxxxiIII", 0, index, DATA_CLASS, 0, 0))


def sent(reply: bytes) -> tuple[int, int]:
    """Return the packets and bytes that a qdisc or a class has sent, from the kernel's description of it."""
    size, packets = struct.unpack_from("QI", dict(attributes(reply[20:]))[_STATS])
    return packets, size


def marked(reply: bytes) -> int:
    """Return how many packets a codel or an fq_codel has marked with ECN. The count wraps at 2**32."""
    fields = dict(attributes(reply[20:]))
    return int(struct.unpack_from("I", fields[_XSTATS], _ECN_MARK_OFFSETS[fields[_KIND]])[0])


def qdisc_place(reply: bytes) -> tuple[int, int, int]:
    """Return a qdisc's device, handle and parent. This is far quicker than `read_qdisc`."""
    return struct.unpack_from("iII", reply, 4)


def read_qdisc(reply: bytes) -> Qdisc:
    device, handle, parent = qdisc_place(reply)
    fields = dict(attributes(reply[20:]))
    is_htb = fields[_KIND] == text("htb")
    is_our_htb = is_htb and dict(attributes(fields[_OPTIONS]))[_HTB_INIT][4:8] == u32(_OUR_R2Q)
    sent_bytes, packets, dropped, _, _, _, frames, backlog_bytes = struct.unpack_from("Q7I", fields[_STATS])
    return Qdisc(device, parent, handle, is_our_htb, sent_bytes, packets, dropped, frames, backlog_bytes)


def add_htb(index: int, bypass: Sequence[FrameMatch] = ()) -> list[Message]:
    """Build a root htb with one class, 1:10, of unlimited rate. The frames of `bypass` skip the class."""
    defaults = attribute(_HTB_INIT, struct.pack("5I", 3, _OUR_R2Q, DATA_CLASS & 0xFFFF, 0, 0))
    direct = attribute(_U32_CLASSID, u32(TOP))
    return [
        _message("add an htb qdisc", _NEWQDISC, CREATE, (index, TOP, ROOT), "htb", defaults),
        set_htb_rate(index, None, CREATE),
        *(_filter(index, TOP, match, direct) for match in bypass),
    ]


def set_no_queue(index: int) -> Message:
    """Build the request that gives a device no queue, in place of the host's default qdisc."""
    return _message("set a noqueue qdisc", _NEWQDISC, CREATE, (index, TOP, ROOT), "noqueue")


def set_htb_rate(index: int, rate_mbps: float | None, flags: int = 0) -> Message:
    """Build the request that sets the rate of class 1:10. A rate of None is unlimited."""
    bytes_per_s = 10**12 if rate_mbps is None else _bytes_per_s(rate_mbps)
    ticks = round(BURST_S * _TICKS_PER_S)
    rate = _rate(bytes_per_s)
    options = [attribute(_HTB_PARMS, rate, rate, struct.pack("5I", ticks, ticks, 65536, 0, 0))]
    if bytes_per_s > _U32_MAX:
        options += [attribute(kind, struct.pack("Q", bytes_per_s)) for kind in (_HTB_RATE64, _HTB_CEIL64)]
    return _message("set an htb rate", _NEWCLASS, flags, (index, DATA_CLASS, TOP), "htb", *options)


def set_tbf(index: int, rate_mbps: float, burst_bytes: int, limit: int, flags: int = 0) -> Message:
    """Build the request that sets a root tbf, which drops any packet larger than its burst.

    `limit` goes to the FIFO under the tbf, in that FIFO's unit. A change of a tbf, unlike one of an htb,
    forgives the time that the last packet still owed at the old rate.
    """
    bytes_per_s = _bytes_per_s(rate_mbps)
    basics = attribute(
        _TBF_PARMS, _rate(bytes_per_s), _rate(0), struct.pack("3I", min(limit, _U32_MAX), 0, 0)
    )
    options = [basics, attribute(_TBF_BURST, u32(burst_bytes))]
    if bytes_per_s > _U32_MAX:
        options.append(attribute(_TBF_RATE64, struct.pack("Q", bytes_per_s)))
    return _message("set a tbf qdisc", _NEWQDISC, flags, (index, TOP, ROOT), "tbf", *options)


def set_queue(index: int, parent: int, handle: int, kind: str, limit: int, *, ecn: bool = False) -> Message:
    """Build the request that sets the queue under a class. A new handle gives a new, empty queue.

    The limit of a bfifo is in bytes, and that of any other kind is in packets. With `ecn`, a codel or an
    fq_codel marks packets in place of dropping them. Their other settings are the kernel's defaults.
    """
    options = u32(min(limit, _U32_MAX))
    if kind == "codel":
        options = attribute(_CODEL_LIMIT, options) + attribute(_CODEL_ECN, u32(ecn))
    elif kind == "fq_codel":
        options = attribute(_FQ_CODEL_LIMIT, options) + attribute(_FQ_CODEL_ECN, u32(ecn))
        options += attribute(_FQ_CODEL_MEMORY_LIMIT, u32(2**30))
    return _message(f"set a {kind} qdisc", _NEWQDISC, REPLACE, (index, handle, parent), kind, options)


def set_netem(index: int, delay_us: int, loss_share: float, limit_frames: int, flags: int = 0) -> Message:
    """Build the request that sets a root netem. A change is made in place, and keeps the queued frames.

    Every setting is sent each time, because netem resets whatever a change leaves out.
    """
    basics = struct.pack("6I", 0, min(limit_frames, _U32_MAX), round(loss_share * _U32_MAX), 0, 0, 0)
    # With any rate set, netem keeps frames in order as the delay shrinks. This rate is too high to matter.
    rate = attribute(_NETEM_RATE, struct.pack("IiIi", _U32_MAX, 0, 0, 0))
    rate += attribute(_NETEM_RATE64, struct.pack("Q", 10**12))
    delay = attribute(_NETEM_LATENCY64, struct.pack("q", delay_us * 1000))
    return _message("set a netem qdisc", _NEWQDISC, flags, (index, TOP, ROOT), "netem", basics, rate, delay)


def add_ingress(index: int) -> Message:
    return _message("add an ingress qdisc", _NEWQDISC, CREATE, (index, _INGRESS_HANDLE, _INGRESS), "ingress")


def add_redirect(
    index: int, to_index: int, match: FrameMatch = _EVERYTHING, *, copy: bool = False
) -> Message:
    """Build a filter that sends what arrives at one device out of another.

    With `copy`, a copy of each frame is sent, and the original is dropped.
    """
    stolen, egress_redirect, egress_mirror = 4, 1, 2
    mode = egress_mirror if copy else egress_redirect
    mirred = attribute(2, struct.pack("IIiiiiI", 0, 0, stolen, 0, 0, mode, to_index))
    action = attribute(_U32_ACT, attribute(1, attribute(_KIND, text("mirred")), attribute(_OPTIONS, mirred)))
    return _filter(index, _INGRESS_HANDLE, match, action)


def _message(what: str, kind: int, flags: int, place: tuple[int, ...], name: str, *options: bytes) -> Message:
    """Pack a request. `place` is the device, handle, parent and, for a filter, its priority and protocol."""
    body = struct.pack("BxxxiIII", 0, *(*place, 0)[:4]) + attribute(_KIND, text(name))
    return Message(what, kind, flags, body + attribute(_OPTIONS, *options))


def _filter(index: int, parent: int, match: FrameMatch, outcome: bytes) -> Message:
    keys = [
        struct.pack("!II", mask, value) + struct.pack("ii", offset, 0) for mask, value, offset in match.words
    ]
    terminal = 1
    selector = attribute(_U32_SEL, struct.pack("BBBxHHhhI", terminal, 0, len(keys), 0, 0, 0, 0, 0), *keys)
    place = (index, 0, parent, match.priority << 16 | socket.htons(match.ethernet_type))
    return _message("add a u32 filter", _NEWFILTER, CREATE, place, "u32", selector, outcome)


def _bytes_per_s(rate_mbps: float) -> int:
    return max(1, round(rate_mbps * 125_000))


def _rate(bytes_per_s: int) -> bytes:
    return struct.pack("BBHhHI", 0, _ETHERNET, 0, 0, 0, min(bytes_per_s, _U32_MAX))
