/* Defines what the controller and the relay share: a table in memory, and messages on a socket.
 *
 * docs/internals/relay.md describes the protocol, and ../protocol.py is the controller's side of it.
 */
#pragma once

#include <stdint.h>

enum { TABLE_BYTES = 1 << 25, MOST_MESSAGE_BYTES = 1 << 16 };

enum admits { ADMITS_NOTHING, ADMITS_CONTROL, ADMITS_EVERYTHING };
enum discipline { DROP_TAIL, DROP_FRONT, CODEL, FQ_CODEL };

/* Each direction of a link has a row of the table. Every cell has one writer, so no lock is needed. */
struct row {
    /* The controller writes these settings. */
    volatile double delay_s;
    volatile double loss_share;
    volatile double s_per_byte; /* This is 0 where the rate is not limited. */
    volatile double serialisation_s_per_byte;
    volatile double buffer_bytes;
    volatile double admits;
    /* The relay writes these counters. */
    volatile double backlog_bytes;
    volatile double sent_bytes;
    volatile double sent_packets;
    volatile double dropped_queue;
    volatile double dropped_random;
    volatile double dropped_down;
    volatile double dropped_emulator;
    volatile double marked;
};

enum { TABLE_ROWS = TABLE_BYTES / sizeof(struct row) };

/* This takes the place of row 0. */
struct table_header {
    volatile double behind_s;
};

enum message_kind { MESSAGE_SETTINGS = 1, MESSAGE_LINK, MESSAGE_CHANGE, MESSAGE_TIMETABLE };

struct queue_rules {
    uint32_t discipline;
    uint32_t size_packets; /* If this is 0, the row's buffer_bytes is the limit. */
    uint32_t ecn;
    uint32_t frame_bytes;
};

/* This is the first message. The Ethernet addresses of control traffic follow it, six bytes each. */
struct settings_message {
    uint32_t kind;
    uint32_t control_address_count;
    struct queue_rules link_queue;
    struct queue_rules terminal_queue;
    uint8_t is_control_protocol[256];
};

enum { NO_TERMINAL = -1 };

/* This comes with the file descriptors of the link's two devices. */
struct link_message {
    uint32_t kind;
    uint32_t first_row;
    int64_t terminal;
    struct link_seeds {
        uint64_t probes;
        uint64_t stream;
    } seeds[2];
};

struct change_message {
    uint32_t kind;
    uint32_t row;
};

struct span {
    double start_s;
    double s_per_byte; /* This is infinite in a hold, and 0 where the link's own rate applies. */
    double delay_s;
    double loss_share;
};

/* The spans follow this, and then the times of the transmit opportunities, as doubles. */
struct timetable_message {
    uint32_t kind;
    uint32_t sender;
    int64_t terminal;
    uint32_t span_count;
    uint32_t opportunity_count;
};
