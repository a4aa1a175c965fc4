#include "queue.h"

#include <math.h>

#include "common.h"

/* These are the defaults of RFC 8289 and RFC 8290, and of Linux. */
static const double TARGET_S = 0.005;
static const double INTERVAL_S = 0.1;
enum { FLOW_QUEUES = 1024, MOST_DROPS_AT_OVERFLOW = 64 };

struct queue *queue_new(const struct queue_rules *rules, struct row *counters, uint64_t flow_seed) {
    struct queue *queue = allocated(malloc(sizeof *queue));
    *queue = (struct queue){.rules = rules, .counters = counters, .flow_seed = flow_seed};
    return queue;
}

void queue_free(struct queue *queue) {
    for (int flow = 0; queue->by_hash && flow < FLOW_QUEUES; flow++) free(queue->by_hash[flow]);
    free(queue->by_hash);
    free(queue);
}

void queue_move_counters(struct queue *queue, struct row *counters) {
    queue->counters->backlog_bytes -= (double)queue->bytes;
    counters->backlog_bytes += (double)queue->bytes;
    queue->counters = counters;
}

/* One flow's queue */

/* Put a frame behind `ahead`, or at the head if that is NULL. */
static void insert(struct queue *queue, struct flow_queue *flow, struct frame *frame, struct frame *ahead) {
    frame->previous = ahead;
    frame->next = ahead ? ahead->next : flow->head;
    *(frame->previous ? &frame->previous->next : &flow->head) = frame;
    *(frame->next ? &frame->next->previous : &flow->tail) = frame;
    flow->bytes += frame->wire_bytes;
    queue->frames++;
    queue->packets += frame->packets;
    queue->bytes += frame->wire_bytes;
    queue->counters->backlog_bytes += frame->wire_bytes;
}

static struct frame *extract(struct queue *queue, struct flow_queue *flow, struct frame *frame) {
    *(frame->previous ? &frame->previous->next : &flow->head) = frame->next;
    *(frame->next ? &frame->next->previous : &flow->tail) = frame->previous;
    flow->bytes -= frame->wire_bytes;
    queue->frames--;
    queue->packets -= frame->packets;
    queue->bytes -= frame->wire_bytes;
    queue->counters->backlog_bytes -= frame->wire_bytes;
    return frame;
}

/* Take the head frame, or as many of its packets as fit in `most_bytes`, but at least one. */
static struct frame *extract_part(struct queue *queue, struct flow_queue *flow, double most_bytes) {
    struct frame *rest = extract(queue, flow, flow->head);
    if (rest->wire_bytes <= most_bytes) return rest;
    uint32_t packets = (uint32_t)(most_bytes / frame_first_packet_bytes(rest));
    struct frame *part = frame_split(&rest, packets ? packets : 1);
    if (rest) insert(queue, flow, rest, NULL);
    return part;
}

/* CoDel, as in section 5 of RFC 8289 */

struct candidate {
    struct frame *frame;
    bool ok_to_drop;
};

static double control_law(double time_s, uint32_t count) { return time_s + INTERVAL_S / sqrt(count); }

/* Take the next packet and judge how long it has waited. The RFC calls this dodequeue. */
static struct candidate next_candidate(struct queue *queue, struct flow_queue *flow, double now_s,
                                       double part_bytes) {
    struct codel *codel = &flow->codel;
    if (!flow->head) {
        codel->first_above_time_s = 0;
        return (struct candidate){NULL, false};
    }
    bool is_long_above = codel->first_above_time_s != 0 && now_s >= codel->first_above_time_s;
    /* A drop or a mark must strike one packet, and not the whole of a GSO packet. */
    bool may_strike = is_long_above && (!codel->dropping || now_s >= codel->drop_next_s);
    struct frame *frame = extract_part(queue, flow, may_strike ? 0 : part_bytes);
    if (now_s - frame->queued_s < TARGET_S || queue->bytes <= queue->rules->frame_bytes) {
        codel->first_above_time_s = 0;
        return (struct candidate){frame, false};
    }
    if (codel->first_above_time_s == 0) codel->first_above_time_s = now_s + INTERVAL_S;
    return (struct candidate){frame, is_long_above};
}

/* Mark the packet and return true, if that is allowed. Otherwise drop it. */
static bool mark_or_drop(struct queue *queue, struct frame *frame) {
    if (queue->rules->ecn && frame_mark(frame)) {
        queue->counters->marked += frame->packets;
        return true;
    }
    queue->counters->dropped_queue += frame->packets;
    frame_free(frame);
    return false;
}

static struct frame *codel_take(struct queue *queue, struct flow_queue *flow, double now_s,
                                double part_bytes) {
    struct codel *codel = &flow->codel;
    struct candidate candidate = next_candidate(queue, flow, now_s, part_bytes);
    if (codel->dropping) {
        codel->dropping = candidate.ok_to_drop;
        while (codel->dropping && now_s >= codel->drop_next_s) {
            codel->count += codel->count < UINT32_MAX;
            bool is_marked = mark_or_drop(queue, candidate.frame);
            if (!is_marked) candidate = next_candidate(queue, flow, now_s, part_bytes);
            codel->dropping = candidate.ok_to_drop;
            if (codel->dropping) codel->drop_next_s = control_law(codel->drop_next_s, codel->count);
            if (is_marked) break;
        }
    } else if (candidate.ok_to_drop) {
        if (!mark_or_drop(queue, candidate.frame)) candidate = next_candidate(queue, flow, now_s, part_bytes);
        codel->dropping = true;
        /* If the queue was under control only just now, the rate of drops that did it is a good start. */
        uint32_t delta = codel->count - codel->lastcount;
        codel->count = delta > 1 && now_s - codel->drop_next_s < 16 * INTERVAL_S ? delta : 1;
        codel->lastcount = codel->count;
        codel->drop_next_s = control_law(now_s, codel->count);
    }
    return candidate.frame;
}

/* FQ-CoDel, as in section 4 of RFC 8290 */

static void append_flow(struct flow_list *list, struct flow_queue *flow) {
    flow->next = NULL;
    flow->is_listed = true;
    *(list->first ? &list->last->next : &list->first) = flow;
    list->last = flow;
}

static struct frame *fq_codel_take(struct queue *queue, double now_s, double part_bytes) {
    for (;;) {
        struct flow_list *list = queue->new_flows.first ? &queue->new_flows : &queue->old_flows;
        struct flow_queue *flow = list->first;
        if (!flow) return NULL;
        bool has_credit = flow->deficit_bytes > 0;
        struct frame *frame = has_credit ? codel_take(queue, flow, now_s, part_bytes) : NULL;
        if (frame) {
            flow->deficit_bytes -= frame->wire_bytes;
            return frame;
        }
        list->first = flow->next;
        flow->is_listed = false;
        if (!has_credit) flow->deficit_bytes += queue->rules->frame_bytes;
        /* A new queue that has emptied takes a turn as an old one, or it could starve the old ones. */
        if (!has_credit || list == &queue->new_flows) append_flow(&queue->old_flows, flow);
    }
}

static struct flow_queue *fullest_in(const struct flow_list *list, struct flow_queue *fullest) {
    for (struct flow_queue *flow = list->first; flow; flow = flow->next) {
        if (!fullest || flow->bytes > fullest->bytes) fullest = flow;
    }
    return fullest;
}

/* Drop half of the fullest queue from its head, so that the search for it need not be repeated soon. */
static void drop_from_fullest(struct queue *queue) {
    struct flow_queue *flow = fullest_in(&queue->old_flows, fullest_in(&queue->new_flows, NULL));
    uint64_t half_bytes = flow->bytes / 2;
    for (int drops = 0; drops < MOST_DROPS_AT_OVERFLOW && flow->bytes > half_bytes; drops++) {
        frame_free(extract_part(queue, flow, 0));
    }
}

/* All disciplines */

static struct flow_queue *hashed_flow(struct queue *queue, const struct frame *frame) {
    if (!queue->by_hash) queue->by_hash = allocated(calloc(FLOW_QUEUES, sizeof *queue->by_hash));
    struct flow_queue **flow = &queue->by_hash[frame_flow_hash(frame, queue->flow_seed) % FLOW_QUEUES];
    if (!*flow) *flow = allocated(calloc(1, sizeof **flow));
    return *flow;
}

void queue_add(struct queue *queue, struct frame *frame, uint64_t passes) {
    bool is_fair = queue->rules->discipline == FQ_CODEL;
    struct flow_queue *flow = is_fair ? hashed_flow(queue, frame) : &queue->only;
    struct frame *ahead = flow->tail;
    while (ahead && ahead->offered_to == passes) ahead = ahead->previous;
    insert(queue, flow, frame, ahead);
    if (is_fair && !flow->is_listed) {
        flow->deficit_bytes = queue->rules->frame_bytes;
        append_flow(&queue->new_flows, flow);
    }
}

struct frame *queue_take(struct queue *queue, double now_s, double part_bytes) {
    switch (queue->rules->discipline) {
    case FQ_CODEL: return fq_codel_take(queue, now_s, part_bytes);
    case CODEL: return codel_take(queue, &queue->only, now_s, part_bytes);
    default: return queue->frames ? extract_part(queue, &queue->only, part_bytes) : NULL;
    }
}

bool queue_is_overfull(const struct queue *queue) {
    if (queue->rules->size_packets) return queue->packets > queue->rules->size_packets;
    return (double)queue->bytes > queue->counters->buffer_bytes;
}

uint64_t queue_make_room(struct queue *queue) {
    uint64_t packets_before = queue->packets;
    switch (queue->rules->discipline) {
    case FQ_CODEL: drop_from_fullest(queue); break;
    case DROP_FRONT: frame_free(extract(queue, &queue->only, queue->only.head)); break;
    default: frame_free(extract(queue, &queue->only, queue->only.tail));
    }
    return packets_before - queue->packets;
}
