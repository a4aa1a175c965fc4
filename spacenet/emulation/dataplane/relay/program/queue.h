/* Holds the frames that wait for a link, under drop-tail, drop-front, CoDel or FQ-CoDel. */
#pragma once

#include "frame.h"
#include "protocol.h"

/* These are the variables of RFC 8289, under the names that it gives them. */
struct codel {
    double first_above_time_s, drop_next_s;
    uint32_t count, lastcount;
    bool dropping;
};

/* FQ-CoDel has many of these first-in, first-out queues. Every other discipline has one. */
struct flow_queue {
    struct frame *head, *tail;
    uint64_t bytes;
    struct codel codel;
    int64_t deficit_bytes;
    struct flow_queue *next; /* This is the next in FQ-CoDel's list of new or of old queues. */
    bool is_listed;
};

struct flow_list {
    struct flow_queue *first, *last;
};

struct queue {
    const struct queue_rules *rules;
    struct row *counters;
    uint64_t flow_seed;
    struct flow_queue only;
    struct flow_queue **by_hash; /* FQ-CoDel's are made as they are needed, as most links carry few flows. */
    struct flow_list new_flows, old_flows;
    uint64_t frames, packets, bytes;
};

struct queue *queue_new(const struct queue_rules *rules, struct row *counters, uint64_t flow_seed);
/* Free a queue that is empty. */
void queue_free(struct queue *queue);

/* Count the queue's backlog, drops and marks in another row from now on. */
void queue_move_counters(struct queue *queue, struct row *counters);

/* Add a frame, whatever the limit. It goes ahead of the last frames whose `offered_to` is `passes`. */
void queue_add(struct queue *queue, struct frame *frame, uint64_t passes);

/* Return the next frame to send, or NULL. CoDel first drops or marks what it must.
 *
 * A GSO packet leaves in parts of at most `part_bytes`, but of at least one packet.
 */
struct frame *queue_take(struct queue *queue, double now_s, double part_bytes);

bool queue_is_overfull(const struct queue *queue);

/* Drop what the discipline drops from a full queue, and return how many packets that was. */
uint64_t queue_make_room(struct queue *queue);
