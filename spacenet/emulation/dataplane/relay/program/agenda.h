/* Keeps the frames in flight in the order in which they fall due. It is a binary heap. */
#pragma once

#include <stddef.h>
#include <stdint.h>

struct appointment {
    double due_s;
    uint64_t order; /* Of two appointments that are due at once, the one that was made first comes first. */
    struct transmitter *transmitter;
    struct frame
        *frame; /* If this is NULL, the appointment is a reminder to serve the transmitter's queue. */
};

struct agenda {
    struct appointment *heap;
    size_t count, capacity;
    uint64_t made;
};

void agenda_add(struct agenda *agenda, double due_s, struct transmitter *transmitter, struct frame *frame);

/* Return when the first appointment is due, or infinity if there is none. */
double agenda_next_s(const struct agenda *agenda);

/* Remove and return the first appointment, which must exist. */
struct appointment agenda_take(struct agenda *agenda);
