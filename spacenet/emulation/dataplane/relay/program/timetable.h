/* Holds the timetable of one direction of a terminal: its rate, delay and loss, and when it may send. */
#pragma once

#include <stddef.h>

#include "protocol.h"

struct timetable {
    struct span *spans; /* Each span lasts until the next one starts. There is always at least one. */
    size_t span_count;
    double *opportunities_s;
    size_t opportunity_count;
};

/* Return a timetable under which the link's own settings always apply. */
struct timetable timetable_new(void);

/* Add the spans and opportunities that follow a message, and forget those that are long past. */
void timetable_extend(struct timetable *timetable, const struct timetable_message *message, double now_s);

const struct span *timetable_span(const struct timetable *timetable, double at_s);

/* Return the first transmit opportunity from this time on, or this time if there are none. */
double timetable_opportunity_s(const struct timetable *timetable, double from_s);

/* Return when the next frame may begin, if this many bytes begin at `from_s`. That is never in a hold. */
double timetable_free_s(const struct timetable *timetable, double from_s, double bytes,
                        double own_s_per_byte);
