/* Reads and edits frames. A node may send any bytes at all, and this is the only code that looks at them. */
#pragma once

#include <stdbool.h>
#include <stdint.h>

enum { VIRTIO_BYTES = 10, ADDRESS_BYTES = 6, LARGEST_FRAME_BYTES = 65536 + 64 };

/* A frame is one packet, or a GSO packet that stands for many TCP segments or UDP datagrams. */
struct frame {
    struct frame *next, *previous; /* These link the frames of a queue. */
    double queued_s;
    uint64_t offered_to; /* This is the number of the transmitter that took the frame from its node. */

    uint8_t *bytes; /* These are a virtio header and then an Ethernet frame, as a TAP device has them. */
    uint32_t length;
    uint32_t packets;    /* On a real wire the frame would be this many packets, */
    uint32_t wire_bytes; /* and this many bytes, with the headers of each packet. */

    /* An offset counts from `bytes`, and is 0 if the frame has no such header. */
    uint32_t ip_offset, transport_offset;
    uint32_t payload_offset, segment_bytes; /* Only a GSO packet has these. */
    uint8_t ip_version, protocol;
    bool is_pooled;

    uint8_t storage[];
};

/* Return a frame with room for this many bytes, which the caller fills and then gives to `frame_parse`. */
struct frame *frame_new(uint32_t capacity);
void frame_free(struct frame *frame);

/* Find the headers in the frame's first `length` bytes. Return false if there is not even Ethernet's. */
bool frame_parse(struct frame *frame, uint32_t length);

const uint8_t *frame_receiver(const struct frame *frame);
void frame_set_receiver(struct frame *frame, const uint8_t *address);
bool frame_is_multicast(const struct frame *frame);

/* Return the size on the wire of the frame's first packet. */
uint32_t frame_first_packet_bytes(const struct frame *frame);

/* Return a hash that tells the packet from others, as it will be after this many nodes have forwarded it.
 *
 * An echo and its reply have the same.
 */
uint64_t frame_identity(const struct frame *frame, uint8_t hops);

/* Return a hash of the addresses, the protocol and the ports. */
uint64_t frame_flow_hash(const struct frame *frame, uint64_t seed);

/* If the frame is one of SpaceNet's probes or its reply, set `name` from its flow and number. */
bool frame_is_probe(const struct frame *frame, uint64_t *name);

/* Set ECN's mark of congestion, and return true, if the packet is ECN-capable. */
bool frame_mark(struct frame *frame);

/* Take this many packets off the front of `*rest`, and return them. `*rest` becomes NULL if none are left. */
struct frame *frame_split(struct frame **rest, uint32_t packets);
