#include "lateness.h"

#include <time.h>

#include "common.h"

static const double OVERDUE_S = 0.002;

double lateness_read_clock_after_sleep(struct lateness *lateness, double wake_s) {
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    bool is_first_reading = lateness->now_s == 0;
    lateness->now_s = (double)now.tv_sec + 1e-9 * (double)now.tv_nsec;
    if (!is_first_reading) lateness_note(lateness, wake_s);
    return lateness->now_s;
}

double lateness_read_clock(struct lateness *lateness) {
    return lateness_read_clock_after_sleep(lateness, lateness->now_s);
}

void lateness_note(struct lateness *lateness, double due_s) {
    double now_s = lateness->now_s;
    double late_s = now_s - due_s;
    if (late_s <= OVERDUE_S) return;
    lateness->header->behind_s += now_s - later(due_s, lateness->counted_until_s);
    lateness->counted_until_s = now_s;
    lateness->stall_s = now_s < lateness->felt_until_s ? later(late_s, lateness->stall_s) : late_s;
    /* The senders answer what was held up with a burst, which takes them about as long again. */
    lateness->felt_until_s = later(lateness->felt_until_s, now_s + 2 * late_s);
}

bool lateness_explains_overflow(const struct lateness *lateness, double buffer_s) {
    return lateness->stall_s > buffer_s / 4 && lateness->now_s < lateness->felt_until_s;
}
