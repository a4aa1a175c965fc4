#include "transmitter.h"

#include <math.h>
#include <string.h>

#include "common.h"

/* A frame with less to wait is sent at once, as are those that an equally fast link has just spaced out. */
static const double BRIEF_WAIT_S = 0.00005;
/* This is added to the end of a hold, so that rounding does not put that time back inside the hold. */
static const double PAST_EDGE_S = 1e-7;
/* A link may make up for this much idle time, as tc's shapers do: senders wake late, and then send bursts. */
static const double CREDIT_S = 0.002;
/* Where each packet's time matters, a GSO packet leaves in parts that each take at most this long. */
static const double PART_S = 0.00025;
/* An empty buffer takes a GSO packet larger than itself, whose segments would really have come one by one. */
static const double LARGEST_GSO_PACKET_IN_BUFFERS = 4;

struct transmitter *transmitter_new(struct traffic *traffic, struct row *row, const struct queue_rules *rules,
                                    struct link_seeds seeds, struct beam *beam) {
    struct transmitter *transmitter = allocated(malloc(sizeof *transmitter));
    *transmitter = (struct transmitter){
        .traffic = traffic,
        .number = ++traffic->transmitters_made,
        .row = row,
        .queue = queue_new(rules, row, seeds.probes),
        .loss = {.seeds = seeds},
        .device = -1,
        .far_end = -1,
        .holders = 1,
        .beam = beam,
        .opened_s = -INFINITY,
    };
    return transmitter;
}

void transmitter_release(struct transmitter *transmitter) {
    if (--transmitter->holders) return;
    queue_free(transmitter->queue);
    free(transmitter);
}

static bool is_open(const struct transmitter *transmitter) {
    return transmitter->row->admits == ADMITS_EVERYTHING;
}

static void drop(struct frame *frame, volatile double *counter) {
    *counter += frame->packets;
    frame_free(frame);
}

static void drop_queue_as_down(struct transmitter *transmitter) {
    struct queue *queue = transmitter->queue;
    while (queue->frames) transmitter->row->dropped_down += (double)queue_make_room(queue);
}

void transmitter_close(struct transmitter *transmitter) {
    drop_queue_as_down(transmitter);
    transmitter->opened_s = -INFINITY;
    /* The file descriptors will be used again, so the frames in flight must not be written to them. */
    transmitter->device = transmitter->far_end = -1;
    transmitter_release(transmitter);
}

static void schedule(struct agenda *agenda, double due_s, struct transmitter *transmitter,
                     struct frame *frame) {
    transmitter->holders++;
    agenda_add(agenda, due_s, transmitter, frame);
}

void transmitter_send_control(struct transmitter *transmitter, struct frame *frame, double sent_s) {
    struct row *row = transmitter->row;
    if (row->admits == ADMITS_NOTHING || loss_strikes_control(&transmitter->loss, row->loss_share)) {
        frame_free(frame);
        return;
    }
    transmitter->last_control_due_s = later(transmitter->last_control_due_s, sent_s + row->delay_s);
    schedule(&transmitter->traffic->control, transmitter->last_control_due_s, transmitter, frame);
}

/* Sending */

/* A timetable's times are those at the terminal, so the satellite keeps it early by the link's delay. */
static double timetable_lead_s(const struct transmitter *transmitter) {
    return transmitter->beam->is_downlink ? transmitter->row->delay_s : 0;
}

/* Return the timetable's seconds for a byte at this time, or the link's own if the timetable sets none. */
static double s_per_byte_at(const struct transmitter *transmitter, double at_s, double own_s_per_byte) {
    if (!transmitter->beam) return own_s_per_byte;
    const struct span *span =
        timetable_span(&transmitter->beam->timetable, at_s + timetable_lead_s(transmitter));
    return span->s_per_byte != 0 && isfinite(span->s_per_byte) ? span->s_per_byte : own_s_per_byte;
}

/* Put in flight those of the frame's packets that are not lost at random. */
static void launch(struct transmitter *transmitter, struct frame *frame, double due_s, double loss_share) {
    while (frame) {
        uint32_t spared = loss_spares(&transmitter->loss, frame, loss_share);
        if (spared) {
            /* A shrinking delay must not let a frame overtake the one before it. */
            transmitter->last_due_s = later(transmitter->last_due_s, due_s);
            schedule(&transmitter->traffic->data, transmitter->last_due_s, transmitter,
                     frame_split(&frame, spared));
        }
        if (frame) drop(frame_split(&frame, 1), &transmitter->row->dropped_random);
    }
}

/* Send a frame whose turn has begun, and keep the link busy for as long as the frame takes. */
static void send(struct transmitter *transmitter, struct frame *frame, double leaves_s) {
    struct row *row = transmitter->row;
    double due_s = leaves_s + row->delay_s;
    double loss_share = row->loss_share;
    if (transmitter->beam) {
        const struct timetable *timetable = &transmitter->beam->timetable;
        double lead_s = timetable_lead_s(transmitter);
        const struct span *span = timetable_span(timetable, leaves_s + lead_s);
        due_s = timetable_opportunity_s(timetable, leaves_s + lead_s) - lead_s + span->delay_s + row->delay_s;
        loss_share = 1 - (1 - loss_share) * (1 - span->loss_share);
        transmitter->free_s =
            timetable_free_s(timetable, transmitter->free_s + lead_s, frame->wire_bytes, row->s_per_byte) -
            lead_s;
        if (frame->offered_to != transmitter->number) frame_set_receiver(frame, transmitter->receiver);
    } else {
        transmitter->s_per_byte = row->s_per_byte;
        transmitter->free_s += frame->wire_bytes * transmitter->s_per_byte;
    }
    if (row->serialisation_s_per_byte != 0) {
        /* A node forwards each packet as it arrives, so a GSO packet is held up only by its first. */
        due_s += frame_first_packet_bytes(frame) *
                 s_per_byte_at(transmitter, leaves_s, row->serialisation_s_per_byte);
    }
    row->sent_bytes += frame->wire_bytes;
    row->sent_packets += frame->packets;
    launch(transmitter, frame, due_s, loss_share);
}

/* Return how much of a GSO packet may leave at once. A whole one is the cheapest to carry. */
static double part_bytes(const struct transmitter *transmitter, double at_s) {
    uint32_t discipline = transmitter->queue->rules->discipline;
    bool needs_parts =
        discipline == CODEL || discipline == FQ_CODEL || transmitter->row->serialisation_s_per_byte != 0;
    double s_per_byte = needs_parts ? s_per_byte_at(transmitter, at_s, transmitter->row->s_per_byte) : 0;
    return s_per_byte > 0 ? PART_S / s_per_byte : INFINITY;
}

/* Send the queued frames whose turn has begun by this time. */
static void serve(struct transmitter *transmitter, double until_s) {
    while (transmitter->free_s <= until_s) {
        double leaves_s = later(transmitter->free_s, transmitter->last_offer_s);
        struct frame *frame = queue_take(transmitter->queue, leaves_s, part_bytes(transmitter, leaves_s));
        if (!frame) return;
        send(transmitter, frame, leaves_s);
    }
}

/* Have the queue served when its first frame is to arrive. Nothing need be done for it earlier. */
static void set_reminder(struct transmitter *transmitter) {
    transmitter->reminder_s = 0;
    if (!transmitter->queue->frames) return;
    transmitter->reminder_s = transmitter->free_s + transmitter->row->delay_s;
    schedule(&transmitter->traffic->data, transmitter->reminder_s, transmitter, NULL);
}

void transmitter_remind(struct transmitter *transmitter, double due_s) {
    if (due_s != transmitter->reminder_s) return;
    serve(transmitter, due_s);
    set_reminder(transmitter);
}

/* Queueing */

/* Work out when the link can begin a frame that finds the queue empty. */
static void wake(struct transmitter *transmitter, double sent_s) {
    /* With serialisation, packets that are sent together must arrive spaced by the rate. */
    double credit_s = transmitter->row->serialisation_s_per_byte != 0 ? 0 : CREDIT_S;
    transmitter->free_s = later(transmitter->free_s, sent_s - credit_s);
    if (!transmitter->beam) return;
    double at_s = sent_s + timetable_lead_s(transmitter);
    double held_s = timetable_free_s(&transmitter->beam->timetable, at_s, 0, 0) - at_s;
    if (held_s > 0) transmitter->free_s = later(transmitter->free_s, sent_s + held_s + PAST_EDGE_S);
}

static void admit(struct transmitter *transmitter, struct frame *frame, double sent_s) {
    struct row *row = transmitter->row;
    struct queue *queue = transmitter->queue;
    serve(transmitter, sent_s);
    if (!is_open(transmitter)) {
        drop(frame, &row->dropped_down);
        return;
    }
    if (frame->wire_bytes > row->buffer_bytes * LARGEST_GSO_PACKET_IN_BUFFERS) {
        drop(frame, &row->dropped_queue);
        return;
    }
    bool was_empty = !queue->frames;
    frame->queued_s = transmitter->last_offer_s = sent_s;
    /* A frame that came by a terminal's old link is older than those that came by this one. */
    queue_add(queue, frame, frame->offered_to == transmitter->number ? 0 : transmitter->number);
    if (was_empty) {
        wake(transmitter, sent_s);
        serve(transmitter, sent_s + BRIEF_WAIT_S);
    }
    while (queue->frames > 1 && queue_is_overfull(queue)) {
        bool is_our_doing =
            lateness_explains_overflow(&transmitter->traffic->lateness, row->buffer_bytes * row->s_per_byte);
        *(is_our_doing ? &row->dropped_emulator : &row->dropped_queue) += (double)queue_make_room(queue);
    }
    if (transmitter->reminder_s == 0) set_reminder(transmitter);
}

/* Handovers */

static void note_opening(struct transmitter *transmitter, double now_s) {
    if (!is_open(transmitter)) {
        transmitter->opened_s = -INFINITY;
    } else if (transmitter->opened_s == -INFINITY) {
        transmitter->opened_s = now_s;
    }
}

/* Move to the new link the frames that wait for a transmit opportunity, and so have not really left. */
static void move_unsent_frames(struct transmitter *old, struct transmitter *new, double now_s) {
    struct agenda *agenda = &new->traffic->data;
    double left_by_s = now_s + old->row->delay_s + BRIEF_WAIT_S;
    for (size_t place = 0; place < agenda->count; place++) {
        struct appointment *appointment = &agenda->heap[place];
        if (appointment->transmitter == old && appointment->frame && appointment->due_s > left_by_s) {
            frame_set_receiver(appointment->frame, new->receiver);
            appointment->transmitter = new;
            new->holders++;
            old->holders--;
        }
    }
}

/* Give the beam's queue to this link, unless the link that has it came up later. */
static void claim_beam(struct transmitter *new, const struct frame *frame, double now_s) {
    struct transmitter *old = new->beam->owner;
    note_opening(new, now_s);
    if (old && old->opened_s > new->opened_s) return;
    new->beam->owner = new;
    new->holders++;
    memcpy(new->receiver, frame_receiver(frame), ADDRESS_BYTES);
    if (!old) return;
    /* A queue is served late, so it may still hold frames that have really left by the old link. */
    serve(old, now_s);
    struct queue *empty = new->queue;
    new->queue = old->queue;
    old->queue = empty;
    queue_move_counters(new->queue, new->row);
    queue_move_counters(old->queue, old->row);
    new->free_s = old->free_s;
    new->last_offer_s = old->last_offer_s;
    new->last_due_s = old->last_due_s;
    move_unsent_frames(old, new, now_s);
    set_reminder(new);
    transmitter_release(old);
}

bool transmitter_bypasses_queue(const struct transmitter *transmitter, const struct frame *frame) {
    /* Multicast is meant for one link alone, so it must not join a queue that can move to another. */
    return transmitter->beam && is_open(transmitter) && frame_is_multicast(frame);
}

void transmitter_offer(struct transmitter *transmitter, struct frame *frame, double sent_s) {
    struct beam *beam = transmitter->beam;
    frame->offered_to = transmitter->number;
    if (beam && is_open(transmitter)) {
        if (beam->owner != transmitter) claim_beam(transmitter, frame, transmitter->traffic->lateness.now_s);
        transmitter = beam->owner;
    }
    admit(transmitter, frame, sent_s);
}

void transmitter_adapt(struct transmitter *transmitter, double now_s) {
    struct row *row = transmitter->row;
    struct queue *queue = transmitter->queue;
    note_opening(transmitter, now_s);
    if (transmitter->free_s > now_s && transmitter->s_per_byte != 0) {
        double left_bytes =
            fmin((transmitter->free_s - now_s) / transmitter->s_per_byte, queue->rules->frame_bytes);
        transmitter->s_per_byte = row->s_per_byte;
        transmitter->free_s = now_s + left_bytes * transmitter->s_per_byte;
    }
    serve(transmitter, now_s);
    if (!is_open(transmitter)) drop_queue_as_down(transmitter);
    while (queue->frames && queue_is_overfull(queue)) row->dropped_queue += (double)queue_make_room(queue);
    set_reminder(transmitter);
}
