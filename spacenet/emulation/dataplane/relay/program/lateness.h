/* Records how late the relay is, so that a run can tell the machine's delays and drops from the network's. */
#pragma once

#include <stdbool.h>

#include "protocol.h"

struct lateness {
    struct table_header *header;
    double now_s;           /* This is the latest reading of the clock. */
    double counted_until_s; /* The header's total covers the time up to this. */
    double stall_s;         /* This is the length of the stall that the queues may still show, */
    double felt_until_s;    /* and they may show it up to this time. */
};

/* Read the clock and return its time. A long gap since the last reading counts as a stall. */
double lateness_read_clock(struct lateness *lateness);

/* Do the same after a sleep that was to end by this time. */
double lateness_read_clock_after_sleep(struct lateness *lateness, double wake_s);

/* Take note that the relay has only now got to something that was due at this time. */
void lateness_note(struct lateness *lateness, double due_s);

/* Do the same for a router's frame, which may wait longer before that counts, and fills no buffer. */
void lateness_note_control(struct lateness *lateness, double due_s);

/* Return whether a recent stall was long enough to fill a good part of a buffer of this many seconds. */
bool lateness_explains_overflow(const struct lateness *lateness, double buffer_s);
