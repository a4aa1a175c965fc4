/* Carries one direction of a link: through a queue, at a rate, with a delay and with random loss.
 *
 * Nothing here reads a clock or a device. Queues run on the times at which frames were sent or due, and not
 * on those at which the relay got to them. So the relay's own lateness neither adds up along a path nor
 * leaves queues at hops that are not the bottleneck.
 */
#pragma once

#include "agenda.h"
#include "lateness.h"
#include "loss.h"
#include "queue.h"
#include "timetable.h"

/* All transmitters share this. The routers' frames have an agenda of their own, so that data can go first. */
struct traffic {
    struct agenda data, control;
    struct lateness lateness;
    uint64_t transmitters_made;
};

/* A beam is one direction of a terminal's link, whichever satellite is at the other end.
 *
 * A beam has one queue. At a handover the new link takes the queue over, with the frames that have not left
 * yet, so that the terminal neither has two links' capacity for a moment nor reorders its frames.
 */
struct beam {
    struct timetable timetable;
    bool is_downlink;
    struct transmitter *owner; /* This link now has the queue. */
};

struct transmitter {
    struct traffic *traffic;
    uint64_t number; /* No other transmitter has ever had this, and it is not 0. */
    struct row *row;
    struct queue *queue;
    struct loss loss;
    int device, far_end; /* Frames are read from the first and written to the second. -1 means gone. */
    uint64_t holders;    /* The link, each appointment and a beam hold the transmitter. The last frees it. */

    double free_s;     /* At this time the link has finished with the last frame, and the next may begin. */
    double s_per_byte; /* The last frame was sent at this rate. */
    double last_offer_s, reminder_s, last_due_s, last_control_due_s;

    struct beam *beam; /* This and the rest are for a terminal's link alone. */
    double opened_s;   /* The link has carried data since this time. */
    uint8_t receiver[ADDRESS_BYTES];
};

struct transmitter *transmitter_new(struct traffic *traffic, struct row *row, const struct queue_rules *rules,
                                    struct link_seeds seeds, struct beam *beam);

/* Drop what waits, and let go of a transmitter whose link has been removed. */
void transmitter_close(struct transmitter *transmitter);

/* Let go of a transmitter, as an appointment does once it has been kept. */
void transmitter_release(struct transmitter *transmitter);

/* Return whether this frame of data must be sent as the routers' frames are. */
bool transmitter_bypasses_queue(const struct transmitter *transmitter, const struct frame *frame);

/* Send, queue or drop a frame of data. */
void transmitter_offer(struct transmitter *transmitter, struct frame *frame, double sent_s);

/* Send a frame past the queue and the rate limit. It still has the link's delay and loss. */
void transmitter_send_control(struct transmitter *transmitter, struct frame *frame, double sent_s);

/* Serve the queue, unless a later reminder has replaced the one that has fallen due. */
void transmitter_remind(struct transmitter *transmitter, double due_s);

/* Make the row's new settings hold for the frame that is being sent, and for those that wait. */
void transmitter_adapt(struct transmitter *transmitter, double now_s);
