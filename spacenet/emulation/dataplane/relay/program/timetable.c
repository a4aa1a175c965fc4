#include "timetable.h"

#include <math.h>
#include <stdbool.h>
#include <string.h>

#include "common.h"

/* The past is kept for this long, which is far longer than the relay is ever behind. */
static const double KEPT_S = 20;

struct timetable timetable_new(void) {
    struct span *always = allocated(malloc(sizeof *always));
    *always = (struct span){.start_s = -INFINITY};
    return (struct timetable){.spans = always, .span_count = 1};
}

const struct span *timetable_span(const struct timetable *timetable, double at_s) {
    size_t low = 0, high = timetable->span_count;
    while (high - low > 1) {
        size_t middle = (low + high) / 2;
        if (timetable->spans[middle].start_s <= at_s) {
            low = middle;
        } else {
            high = middle;
        }
    }
    return &timetable->spans[low];
}

static size_t opportunities_before(const struct timetable *timetable, double at_s) {
    size_t low = 0, high = timetable->opportunity_count;
    while (low < high) {
        size_t middle = (low + high) / 2;
        if (timetable->opportunities_s[middle] < at_s) {
            low = middle + 1;
        } else {
            high = middle;
        }
    }
    return low;
}

double timetable_opportunity_s(const struct timetable *timetable, double from_s) {
    size_t next = opportunities_before(timetable, from_s);
    return next < timetable->opportunity_count ? timetable->opportunities_s[next] : from_s;
}

/* Drop the first items of an array and append others. Return the array's new place, and update its count. */
static void *slide(void *items, size_t *count, size_t item_bytes, size_t dropped, const void *more,
                   size_t added) {
    size_t kept = *count - dropped;
    if (dropped) memmove(items, (char *)items + dropped * item_bytes, kept * item_bytes);
    if (added) {
        items = allocated(realloc(items, (kept + added) * item_bytes));
        memcpy((char *)items + kept * item_bytes, more, added * item_bytes);
    }
    *count = kept + added;
    return items;
}

void timetable_extend(struct timetable *timetable, const struct timetable_message *message, double now_s) {
    const struct span *spans = (const struct span *)(message + 1);
    size_t past_spans = (size_t)(timetable_span(timetable, now_s - KEPT_S) - timetable->spans);
    size_t past_opportunities = opportunities_before(timetable, now_s - KEPT_S);
    timetable->spans = slide(timetable->spans, &timetable->span_count, sizeof *spans, past_spans, spans,
                             message->span_count);
    timetable->opportunities_s =
        slide(timetable->opportunities_s, &timetable->opportunity_count, sizeof(double), past_opportunities,
              spans + message->span_count, message->opportunity_count);
}

double timetable_free_s(const struct timetable *timetable, double from_s, double bytes,
                        double own_s_per_byte) {
    const struct span *last = &timetable->spans[timetable->span_count - 1];
    for (const struct span *span = timetable_span(timetable, from_s);; span++) {
        double s_per_byte = span->s_per_byte != 0 ? span->s_per_byte : own_s_per_byte;
        bool is_hold = isinf(s_per_byte);
        if (span == last) return is_hold ? from_s : from_s + bytes * s_per_byte;
        double end_s = span[1].start_s;
        if (!is_hold && from_s + bytes * s_per_byte < end_s) return from_s + bytes * s_per_byte;
        if (!is_hold && s_per_byte != 0) bytes -= (end_s - from_s) / s_per_byte;
        from_s = end_s;
    }
}
