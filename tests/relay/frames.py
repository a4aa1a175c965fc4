"""Builds frames as a TAP device has them, and takes them apart as a node would."""

import struct
from typing import NamedTuple

TCP, UDP = 6, 17
NOT_ECT, ECT, CE = 0, 2, 3
VIRTIO = struct.Struct("=BBHHHH")
NEEDS_CHECKSUM = 1
GSO_TYPES = {(TCP, 4): 1, (TCP, 6): 4, (UDP, 4): 5, (UDP, 6): 5}
CHECKSUM_OFFSETS = {TCP: 16, UDP: 6}
RECEIVER = bytes.fromhex("020000000002")
FIRST_SEQUENCE = 2**32 - 5000
"""A GSO packet's sequence numbers wrap around."""


def ones_complement_sum(data):
    return int.from_bytes(data + bytes(len(data) % 2)) % 0xFFFF


def addresses(version):
    return bytes([10, 0, 0, 1, 10, 0, 0, 2]) if version == 4 else bytes(range(32))


def pseudo_header_sum(version, protocol, length):
    return (ones_complement_sum(addresses(version)) + protocol + length) % 0xFFFF


def ip_frame(protocol, body, version=4, ecn=NOT_ECT, virtio=bytes(VIRTIO.size), receiver=RECEIVER):
    if version == 4:
        header = struct.pack("!BBHHHBBH", 0x45, ecn, 20 + len(body), 7, 0x4000, 64, protocol, 0) + addresses(
            4
        )
        header = header[:10] + (0xFFFF - ones_complement_sum(header)).to_bytes(2) + header[12:]
    else:
        header = struct.pack("!IHBB", 6 << 28 | ecn << 20, len(body), protocol, 64) + addresses(6)
    return virtio + receiver + bytes(6) + (b"\x08\x00" if version == 4 else b"\x86\xdd") + header + body


def datagram(number, wire_bytes=1514, port=9, **options):
    """Return a UDP datagram in IPv4 that ends in its number, and is this long on the wire."""
    payload = number.to_bytes(wire_bytes - 42)
    return ip_frame(UDP, struct.pack("!4H", port, 9, 8 + len(payload), 0) + payload, **options)


def number_of(frame):
    return int.from_bytes(frame[-4:])


def ecn_of(frame):
    return frame[25] & 3 if frame[22] == 0x08 else frame[25] >> 4 & 3


def gso_packet(protocol, version, payload, segment_bytes=1000, flags=0x10, is_summed=False, **options):
    """Return a GSO packet as the kernel makes it, or with a whole checksum if `is_summed`."""
    if protocol == TCP:
        header = struct.pack("!HHIIBBHHH12x", 5, 9, FIRST_SEQUENCE, 1, 8 << 4, flags, 100, 0, 0)
    else:
        header = struct.pack("!4H", 5, 9, 8 + len(payload), 0)
    place = CHECKSUM_OFFSETS[protocol]
    checksum = pseudo_header_sum(version, protocol, len(header + payload))
    if is_summed:
        checksum = 0xFFFF - (checksum + ones_complement_sum(header + payload)) % 0xFFFF
    header = header[:place] + checksum.to_bytes(2) + header[place + 2 :]
    start = 14 + (20 if version == 4 else 40)
    gso = (GSO_TYPES[protocol, version], start + len(header) + len(payload) // 2, segment_bytes)
    virtio = VIRTIO.pack(0, *gso, 0, 0) if is_summed else VIRTIO.pack(NEEDS_CHECKSUM, *gso, start, place)
    return ip_frame(protocol, header + payload, version, virtio=virtio, **options)


class Part(NamedTuple):
    """This is what is left of a GSO packet."""

    payload: bytes
    transport_header: bytes
    ip_id: int | None
    is_gso: bool


def checked_part(frame, protocol, version):
    """Take a frame apart, and check each of its lengths and checksums."""
    flags, gso_type, header_length, _, start, place = VIRTIO.unpack_from(frame)
    ethernet = frame[VIRTIO.size :]
    ip = ethernet[14:]
    transport = ip[20 if version == 4 else 40 :]
    assert header_length <= len(ethernet)
    if version == 4:
        assert (int.from_bytes(ip[2:4]), ones_complement_sum(ip[:20])) == (len(ip), 0)
    else:
        assert int.from_bytes(ip[4:6]) == len(transport)
    if protocol == UDP:
        assert int.from_bytes(transport[4:6]) == len(transport)
    # The kernel finishes a checksum by summing from `start`, so the field must hold the pseudo-header's sum.
    assert (flags, ethernet[start:], place) == (NEEDS_CHECKSUM, transport, CHECKSUM_OFFSETS[protocol])
    assert ones_complement_sum(transport[place : place + 2]) == pseudo_header_sum(
        version, protocol, len(transport)
    )
    header_bytes = 32 if protocol == TCP else 8
    ip_id = int.from_bytes(ip[4:6]) if version == 4 else None
    return Part(transport[header_bytes:], transport[:header_bytes], ip_id, gso_type != 0)
