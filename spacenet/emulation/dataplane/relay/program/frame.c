#include "frame.h"

#include <linux/if_ether.h>
#include <linux/virtio_net.h>
#include <netinet/in.h>
#include <string.h>

#include "common.h"

/* The kernel's headers before Linux 6.2 lack this type of GSO packet. */
enum { GSO_UDP_DATAGRAMS = 5 };
enum { VLAN_TAG_BYTES = 4, MOST_VLAN_TAGS = 2 };
enum { IPV4_BYTES = 20, IPV6_BYTES = 40, TCP_BYTES = 20, UDP_BYTES = 8, ECHO_BYTES = 8, PORTS_BYTES = 4 };

/* These are the offsets of fields in their own headers. */
enum {
    IPV4_LENGTH = 2,
    IPV4_ID = 4,
    IPV4_FRAGMENT = 6,
    IPV4_TTL = 8,
    IPV4_PROTOCOL = 9,
    IPV4_CHECKSUM = 10,
    IPV4_SOURCE = 12
};
enum { IPV6_LENGTH = 4, IPV6_NEXT_HEADER = 6, IPV6_HOP_LIMIT = 7, IPV6_SOURCE = 8 };
enum { TCP_SEQUENCE = 4, TCP_DATA_OFFSET = 12, TCP_FLAGS = 13, TCP_CHECKSUM = 16 };
enum { UDP_LENGTH = 4, UDP_CHECKSUM = 6 };

enum { IPV4_FRAGMENT_BITS = 0x3FFF, TCP_FIN = 0x01, TCP_PSH = 0x08, TCP_CWR = 0x80 };

/* measure/prober_process.py puts this after the header of each echo, and then a flow and a number. */
static const char PROBE_MARK[8] = {'S', 'p', 'a', 'c', 'e', 'N', 'e', 't'};
enum { PROBE_NAME_BYTES = 12, IDENTITY_BYTES = 24 };

static uint32_t get16(const uint8_t *field) { return (uint32_t)field[0] << 8 | field[1]; }
static uint32_t get32(const uint8_t *field) { return get16(field) << 16 | get16(field + 2); }

static void set16(uint8_t *field, uint32_t value) {
    field[0] = (uint8_t)(value >> 8);
    field[1] = (uint8_t)value;
}

static void set32(uint8_t *field, uint32_t value) {
    set16(field, value >> 16);
    set16(field + 2, value);
}

static bool has_bytes(const struct frame *frame, uint32_t offset, uint32_t count) {
    return offset + count <= frame->length;
}

static struct virtio_net_hdr virtio_header(const struct frame *frame) {
    struct virtio_net_hdr header;
    memcpy(&header, frame->bytes, sizeof header);
    return header;
}

static void find_ip_header(struct frame *frame) {
    uint32_t offset = VIRTIO_BYTES + ETH_HLEN;
    uint32_t type = get16(frame->bytes + offset - 2);
    for (int tags = 0; tags < MOST_VLAN_TAGS && (type == ETH_P_8021Q || type == ETH_P_8021AD); tags++) {
        if (!has_bytes(frame, offset, VLAN_TAG_BYTES)) return;
        offset += VLAN_TAG_BYTES;
        type = get16(frame->bytes + offset - 2);
    }
    const uint8_t *ip = frame->bytes + offset;
    if (type == ETH_P_IP && has_bytes(frame, offset, IPV4_BYTES)) {
        uint32_t header_bytes = 4 * (ip[0] & 0x0Fu);
        if (header_bytes < IPV4_BYTES || !has_bytes(frame, offset, header_bytes)) return;
        frame->ip_version = 4;
        frame->ip_offset = offset;
        frame->protocol = ip[IPV4_PROTOCOL];
        /* Only the first fragment has the ports, and all fragments of a datagram must be treated alike. */
        bool is_fragment = get16(ip + IPV4_FRAGMENT) & IPV4_FRAGMENT_BITS;
        frame->transport_offset = is_fragment ? 0 : offset + header_bytes;
    } else if (type == ETH_P_IPV6 && has_bytes(frame, offset, IPV6_BYTES)) {
        frame->ip_version = 6;
        frame->ip_offset = offset;
        frame->protocol = ip[IPV6_NEXT_HEADER];
        frame->transport_offset = offset + IPV6_BYTES;
    }
}

static void count_packets(struct frame *frame) {
    uint32_t header_bytes = frame->payload_offset - VIRTIO_BYTES;
    uint32_t payload_bytes = frame->length - frame->payload_offset;
    frame->packets = (payload_bytes + frame->segment_bytes - 1) / frame->segment_bytes;
    frame->wire_bytes = payload_bytes + frame->packets * header_bytes;
}

/* A frame that claims to be a GSO packet, but whose headers do not bear that out, counts as one packet. */
static void find_segments(struct frame *frame) {
    struct virtio_net_hdr virtio = virtio_header(frame);
    uint8_t type = virtio.gso_type & (uint8_t)~VIRTIO_NET_HDR_GSO_ECN;
    bool is_tcp = type == VIRTIO_NET_HDR_GSO_TCPV4 || type == VIRTIO_NET_HDR_GSO_TCPV6;
    if (!(is_tcp || type == GSO_UDP_DATAGRAMS) || !virtio.gso_size || !frame->transport_offset) return;
    /* The start of the checksum is also right if IPv6's extension headers come first. */
    bool has_partial_checksum = virtio.flags & VIRTIO_NET_HDR_F_NEEDS_CSUM;
    uint32_t offset =
        has_partial_checksum ? VIRTIO_BYTES + (uint32_t)virtio.csum_start : frame->transport_offset;
    uint32_t least_header_bytes = is_tcp ? TCP_BYTES : UDP_BYTES;
    if (offset < frame->transport_offset || !has_bytes(frame, offset, least_header_bytes)) return;
    uint32_t header_bytes = is_tcp ? 4u * (frame->bytes[offset + TCP_DATA_OFFSET] >> 4) : UDP_BYTES;
    if (header_bytes < least_header_bytes || !has_bytes(frame, offset, header_bytes + 1)) return;
    frame->protocol = is_tcp ? IPPROTO_TCP : IPPROTO_UDP;
    frame->transport_offset = offset;
    frame->payload_offset = offset + header_bytes;
    frame->segment_bytes = virtio.gso_size;
    count_packets(frame);
}

bool frame_parse(struct frame *frame, uint32_t length) {
    if (length < VIRTIO_BYTES + ETH_HLEN) return false;
    frame->length = length;
    frame->packets = 1;
    frame->wire_bytes = length - VIRTIO_BYTES;
    find_ip_header(frame);
    find_segments(frame);
    return true;
}

const uint8_t *frame_receiver(const struct frame *frame) { return frame->bytes + VIRTIO_BYTES; }

void frame_set_receiver(struct frame *frame, const uint8_t *address) {
    memcpy(frame->bytes + VIRTIO_BYTES, address, ADDRESS_BYTES);
}

bool frame_is_multicast(const struct frame *frame) { return frame_receiver(frame)[0] & 1; }

uint32_t frame_first_packet_bytes(const struct frame *frame) {
    return frame->packets == 1 ? frame->wire_bytes
                               : frame->payload_offset - VIRTIO_BYTES + frame->segment_bytes;
}

/* Hash in as many of these bytes as the frame has. */
static uint64_t hash_bytes(const struct frame *frame, uint64_t hash, uint32_t offset, uint32_t count) {
    uint32_t end = has_bytes(frame, offset, count) ? offset + count : frame->length;
    for (; offset < end; offset += sizeof(uint64_t)) {
        uint64_t word = 0;
        memcpy(&word, frame->bytes + offset, end - offset < sizeof word ? end - offset : sizeof word);
        hash = hash_in(hash, word);
    }
    return hash;
}

static bool is_icmp(const struct frame *frame) {
    return frame->protocol == IPPROTO_ICMP || frame->protocol == IPPROTO_ICMPV6;
}

uint64_t frame_identity(const struct frame *frame, uint8_t hops) {
    /* Datagrams of one flow can be all alike, and only their hop limits then tell the new from the forwarded.
     */
    uint8_t hop_limit = 0;
    if (frame->ip_version && !is_icmp(frame)) {
        hop_limit =
            frame->bytes[frame->ip_offset + (frame->ip_version == 4 ? IPV4_TTL : IPV6_HOP_LIMIT)] - hops;
    }
    uint32_t offset =
        frame->transport_offset ? frame->transport_offset : VIRTIO_BYTES + ETH_HLEN + IPV4_BYTES;
    /* In an echo, the first four bytes differ between the request and the reply. */
    return hash_bytes(frame, hop_limit, offset + 4, IDENTITY_BYTES);
}

uint64_t frame_flow_hash(const struct frame *frame, uint64_t seed) {
    if (!frame->ip_version) return hash_bytes(frame, seed, VIRTIO_BYTES, ETH_HLEN);
    uint64_t hash = hash_in(seed, frame->protocol);
    if (frame->ip_version == 4) {
        hash = hash_bytes(frame, hash, frame->ip_offset + IPV4_SOURCE, 2 * sizeof(struct in_addr));
    } else {
        hash = hash_bytes(frame, hash, frame->ip_offset + IPV6_SOURCE, 2 * sizeof(struct in6_addr));
    }
    uint8_t protocol = frame->protocol;
    bool has_ports = protocol == IPPROTO_TCP || protocol == IPPROTO_UDP || protocol == IPPROTO_SCTP ||
                     protocol == IPPROTO_DCCP || protocol == IPPROTO_UDPLITE;
    if (!has_ports || !frame->transport_offset) return hash;
    return hash_bytes(frame, hash, frame->transport_offset, PORTS_BYTES);
}

bool frame_is_probe(const struct frame *frame, uint64_t *name) {
    uint32_t offset = frame->transport_offset + ECHO_BYTES;
    if (!is_icmp(frame) || !frame->transport_offset) return false;
    if (!has_bytes(frame, offset, sizeof PROBE_MARK + PROBE_NAME_BYTES)) return false;
    if (memcmp(frame->bytes + offset, PROBE_MARK, sizeof PROBE_MARK) != 0) return false;
    *name = hash_bytes(frame, 0, offset + sizeof PROBE_MARK, PROBE_NAME_BYTES);
    return true;
}

/* Return the sum of 16-bit words in ones' complement arithmetic, as Internet checksums use (RFC 1071). */
static uint32_t fold(uint32_t sum) {
    while (sum >> 16) sum = (sum & 0xFFFF) + (sum >> 16);
    return sum;
}

/* Change a word of an IPv4 header, and the header's checksum to suit (RFC 1624). */
static void set_ipv4_word(uint8_t *ip, uint32_t offset, uint32_t value) {
    uint32_t sum = (get16(ip + IPV4_CHECKSUM) ^ 0xFFFF) + (get16(ip + offset) ^ 0xFFFF) + (value & 0xFFFF);
    set16(ip + offset, value);
    set16(ip + IPV4_CHECKSUM, ~fold(sum));
}

bool frame_mark(struct frame *frame) {
    uint8_t *ip = frame->bytes + frame->ip_offset;
    uint32_t ecn_bits = frame->ip_version == 4 ? 0x0003 : 0x0030;
    if (!frame->ip_version || !(get16(ip) & ecn_bits)) return false;
    if (frame->ip_version == 4) {
        set_ipv4_word(ip, 0, get16(ip) | ecn_bits);
    } else {
        set16(ip, get16(ip) | ecn_bits);
    }
    return true;
}

/* Return the sum of the pseudo-header, which is what a packet holds while its checksum is left to do. */
static uint32_t pseudo_header_sum(const struct frame *frame) {
    uint32_t first = frame->ip_offset + (frame->ip_version == 4 ? IPV4_SOURCE : IPV6_SOURCE);
    uint32_t end = frame->ip_offset + (frame->ip_version == 4 ? IPV4_BYTES : IPV6_BYTES);
    uint32_t sum = frame->protocol + frame->length - frame->transport_offset;
    for (uint32_t offset = first; offset < end; offset += 2) sum += get16(frame->bytes + offset);
    return fold(sum);
}

/* Give a part of a GSO packet its new length, and make all of its headers agree with that. */
static void resize(struct frame *frame, uint32_t length) {
    uint8_t *ip = frame->bytes + frame->ip_offset;
    uint8_t *transport = frame->bytes + frame->transport_offset;
    uint32_t removed_bytes = frame->length - length;
    frame->length = length;
    count_packets(frame);
    if (frame->ip_version == 4) {
        set_ipv4_word(ip, IPV4_LENGTH, length - frame->ip_offset);
    } else {
        set16(ip + IPV6_LENGTH, length - frame->ip_offset - IPV6_BYTES);
    }
    if (frame->protocol == IPPROTO_UDP) set16(transport + UDP_LENGTH, length - frame->transport_offset);

    struct virtio_net_hdr virtio = virtio_header(frame);
    uint8_t *checksum = transport + (frame->protocol == IPPROTO_TCP ? TCP_CHECKSUM : UDP_CHECKSUM);
    if (virtio.flags & VIRTIO_NET_HDR_F_NEEDS_CSUM) {
        set16(checksum, fold(get16(checksum) + (fold(removed_bytes) ^ 0xFFFF)));
    } else {
        /* A packet from a real device may have a whole checksum. The far node works out the part's own. */
        set16(checksum, pseudo_header_sum(frame));
        virtio.flags = VIRTIO_NET_HDR_F_NEEDS_CSUM;
        virtio.csum_start = (uint16_t)(frame->transport_offset - VIRTIO_BYTES);
        virtio.csum_offset = (uint16_t)(checksum - transport);
    }
    virtio.hdr_len = (uint16_t)(frame->payload_offset - VIRTIO_BYTES);
    if (frame->packets == 1) {
        virtio.gso_type = VIRTIO_NET_HDR_GSO_NONE;
        virtio.gso_size = 0;
    }
    memcpy(frame->bytes, &virtio, sizeof virtio);
}

/* The headers of the parts are those that the kernel would give them if it split the packet itself. */
struct frame *frame_split(struct frame **rest, uint32_t packets) {
    struct frame *back = *rest;
    if (packets >= back->packets) {
        *rest = NULL;
        return back;
    }
    uint32_t taken_bytes = packets * back->segment_bytes;
    uint32_t front_length = back->payload_offset + taken_bytes;
    struct frame *front = frame_new(front_length);
    *front = *back;
    front->is_pooled = false;
    front->bytes = memcpy(front->storage, back->bytes, front_length);
    /* The rest of the payload stays where it is, and the headers move up to it. */
    back->bytes = memmove(back->bytes + taken_bytes, back->bytes, back->payload_offset);

    if (back->ip_version == 4) {
        uint8_t *ip = back->bytes + back->ip_offset;
        set_ipv4_word(ip, IPV4_ID, get16(ip + IPV4_ID) + packets);
    }
    if (back->protocol == IPPROTO_TCP) {
        uint8_t *tcp = back->bytes + back->transport_offset;
        set32(tcp + TCP_SEQUENCE, get32(tcp + TCP_SEQUENCE) + taken_bytes);
        tcp[TCP_FLAGS] &= (uint8_t)~TCP_CWR;
        front->bytes[front->transport_offset + TCP_FLAGS] &= (uint8_t) ~(TCP_FIN | TCP_PSH);
    }
    resize(front, front_length);
    resize(back, back->length - taken_bytes);
    return front;
}
