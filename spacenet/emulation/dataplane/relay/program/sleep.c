#define _GNU_SOURCE
#include "sleep.h"

#include <poll.h>
#include <time.h>

#include "common.h"

/* The relay wakes at least this often, so that a stall shows even while no frame is due. */
static const double LONGEST_SLEEP_S = 0.01;
static const double MOST_OVERSLEEP_S = 0.0002;
static const double OVERSLEEP_STEP_S = 0.000002;

/* The relay is busy if it has made this many reads and writes a second, over at least `COUNT_FOR_S`. */
static const double BUSY_FRAMES_PER_S = 40000;
static const double COUNT_FOR_S = 0.005;
static const double GATHER_S = 0.0001;

static struct timespec duration(double seconds) {
    return (struct timespec){.tv_nsec = (long)(seconds * 1e9)};
}

/* Let frames gather for a moment, as a network card does before it interrupts.
 *
 * To wake for each frame would cost more than to carry it, and would leave the nodes' programs less CPU.
 */
static void gather_frames(struct traffic *traffic) {
    double now_s = traffic->lateness.now_s;
    if (now_s - earlier(agenda_next_s(&traffic->data), agenda_next_s(&traffic->control)) >= GATHER_S) return;
    struct timespec gather = duration(GATHER_S);
    nanosleep(&gather, NULL);
    lateness_read_clock_after_sleep(&traffic->lateness, now_s + GATHER_S);
}

/* Sleep until there is something to read or a frame is about due.
 *
 * A sleeping core wakes late, by an amount that depends on the machine. So sleep that much less than data
 * needs, following the median of the oversleeps, and let the caller poll through any remainder.
 */
static void wait_for_next_frame(struct sleeper *sleeper, struct traffic *traffic) {
    double now_s = traffic->lateness.now_s;
    double data_s = agenda_next_s(&traffic->data) - sleeper->oversleep_s;
    double wake_s = earlier(data_s, earlier(agenda_next_s(&traffic->control), now_s + LONGEST_SLEEP_S));
    if (wake_s <= now_s) return;
    /* epoll counts its time-out in milliseconds, and ppoll in nanoseconds. */
    struct timespec longest = duration(wake_s - now_s);
    bool has_timed_out =
        ppoll(&(struct pollfd){.fd = sleeper->epoll, .events = POLLIN}, 1, &longest, NULL) == 0;
    now_s = lateness_read_clock_after_sleep(&traffic->lateness, wake_s);
    if (has_timed_out && wake_s == data_s) {
        double step_s = now_s - wake_s > sleeper->oversleep_s ? OVERSLEEP_STEP_S : -OVERSLEEP_STEP_S;
        sleeper->oversleep_s = later(0, earlier(MOST_OVERSLEEP_S, sleeper->oversleep_s + step_s));
    }
}

void sleep_until_work(struct sleeper *sleeper, struct traffic *traffic, int frames) {
    double counted_s = lateness_read_clock(&traffic->lateness) - sleeper->counting_since_s;
    sleeper->frames_counted += frames;
    if (counted_s >= COUNT_FOR_S) {
        /* A frame is read and then written. Frames that came closer than an oversleep would allow no sleep.
         */
        bool would_only_poll = sleeper->frames_counted * sleeper->oversleep_s > counted_s;
        sleeper->is_busy = would_only_poll || sleeper->frames_counted > BUSY_FRAMES_PER_S * counted_s;
        sleeper->counting_since_s += counted_s;
        sleeper->frames_counted = 0;
    }
    if (sleeper->is_busy) {
        gather_frames(traffic);
    } else {
        wait_for_next_frame(sleeper, traffic);
    }
}
