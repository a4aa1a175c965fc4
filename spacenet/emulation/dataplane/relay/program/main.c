/* The relay reads each frame from a TAP device, queues it, and writes it to the far end when it is due.
 *
 * Its arguments are two open file descriptors: the controller's socket, and the shared table.
 * docs/internals/relay.md describes the whole program. This file is its loop.
 */
#define _GNU_SOURCE
#include <errno.h>
#include <malloc.h>
#include <sched.h>
#include <signal.h>
#include <string.h>
#include <sys/epoll.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/socket.h>

#include "closer.h"
#include "common.h"
#include "devices.h"
#include "sleep.h"

enum { MOST_DEVICES_A_PASS = 256, REAL_TIME_PRIORITY = 10 };
/* epoll names a device by its row of the table. No device has row 0, so that stands for the controller. */
enum { CONTROLLER = 0 };

/* Act on one message from the controller. Return false if the controller has closed its socket. */
static bool handle_message(int controller, struct links *links) {
    static double message[MOST_MESSAGE_BYTES / sizeof(double)];
    int devices[2] = {-1, -1};
    _Alignas(struct cmsghdr) char ancillary[CMSG_SPACE(sizeof devices)];
    struct msghdr envelope = {
        .msg_iov = &(struct iovec){message, sizeof message},
        .msg_iovlen = 1,
        .msg_control = ancillary,
        .msg_controllen = sizeof ancillary,
    };
    ssize_t length = recvmsg(controller, &envelope, 0);
    if (length <= 0) return false;
    struct cmsghdr *rights = CMSG_FIRSTHDR(&envelope);
    if (rights && rights->cmsg_len == CMSG_LEN(sizeof devices))
        memcpy(devices, CMSG_DATA(rights), sizeof devices);
    lateness_read_clock(&links->traffic.lateness);
    links_handle_message(links, message, (size_t)length, devices);
    return true;
}

static void carry_frames(int controller, struct links *links) {
    struct devices devices = {.links = links};
    struct sleeper sleeper = {.epoll = links->epoll};
    links_watch(links, controller, CONTROLLER);
    closer_start();
    for (;;) {
        int frames = devices_write_due(&devices);
        struct epoll_event ready[MOST_DEVICES_A_PASS];
        int ready_count = epoll_wait(links->epoll, ready, MOST_DEVICES_A_PASS, 0);
        for (int index = 0; index < ready_count; index++) {
            if (ready[index].data.u32 != CONTROLLER) {
                frames += devices_read(&devices, ready[index].data.u32);
            } else if (!handle_message(controller, links)) {
                return;
            }
        }
        sleep_until_work(&sleeper, &links->traffic, frames);
    }
}

static void prepare_process(void) {
    /* Without real-time priority (some containers forbid it) delays jitter under load, and the run says so.
     */
    sched_setscheduler(0, SCHED_FIFO, &(struct sched_param){.sched_priority = REAL_TIME_PRIORITY});
    /* The kernel may then also wake the process 50 microseconds late, unless it is asked not to. */
    prctl(PR_SET_TIMERSLACK, 1);
    signal(SIGPIPE, SIG_IGN);
#ifdef __GLIBC__
    /* glibc would otherwise hand memory back, and fault it in again, as queues drain and fill. */
    mallopt(M_TRIM_THRESHOLD, 1 << 26);
    mallopt(M_TOP_PAD, 1 << 22);
#endif
}

int main(int argc, char **argv) {
    if (argc != 3) fail("Usage: relay SOCKET TABLE");
    struct row *table = mmap(NULL, TABLE_BYTES, PROT_READ | PROT_WRITE, MAP_SHARED, atoi(argv[2]), 0);
    if (table == MAP_FAILED) fail(strerror(errno));
    prepare_process();
    carry_frames(atoi(argv[1]), links_new(table));
    return 0;
}
