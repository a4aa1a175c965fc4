#include "lateness.h"

#include "clock.h"
#include "common.h"

static const double OVERDUE_S = 0.002;
static const double CONTROL_OVERDUE_S = 0.05;

double lateness_read_clock_after_sleep(struct lateness *lateness, double wake_s) {
    bool is_first_reading = lateness->now_s == 0;
    lateness->now_s = clock_now_s();
    if (!is_first_reading) lateness_note(lateness, wake_s);
    return lateness->now_s;
}

double lateness_read_clock(struct lateness *lateness) {
    return lateness_read_clock_after_sleep(lateness, lateness->now_s);
}

static void count_behind(struct lateness *lateness, double since_s) {
    lateness->header->behind_s += lateness->now_s - later(since_s, lateness->counted_until_s);
    lateness->counted_until_s = lateness->now_s;
}

void lateness_note_control(struct lateness *lateness, double due_s) {
    if (lateness->now_s - due_s > CONTROL_OVERDUE_S) count_behind(lateness, due_s);
}

void lateness_note(struct lateness *lateness, double due_s) {
    double now_s = lateness->now_s;
    double late_s = now_s - due_s;
    if (late_s <= OVERDUE_S) return;
    count_behind(lateness, due_s);
    lateness->stall_s = now_s < lateness->felt_until_s ? later(late_s, lateness->stall_s) : late_s;
    /* The senders answer what was held up with a burst, which takes them about as long again. */
    lateness->felt_until_s = later(lateness->felt_until_s, now_s + 2 * late_s);
}

bool lateness_explains_overflow(const struct lateness *lateness, double buffer_s) {
    return lateness->stall_s > buffer_s / 4 && lateness->now_s < lateness->felt_until_s;
}
