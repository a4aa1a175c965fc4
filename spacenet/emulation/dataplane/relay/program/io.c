#define _GNU_SOURCE
#include "io.h"

#include <errno.h>
#include <linux/version.h>
#include <stdbool.h>
#include <stddef.h>
#include <sys/mman.h>
#include <sys/syscall.h>
#include <sys/uio.h>
#include <unistd.h>

/* A write has this result until it has been made. io_uring gives the same where it cannot make one. */
enum { NOT_MADE = -EOPNOTSUPP };

/* Older headers do not describe the kind of io_uring that is used here. */
#if LINUX_VERSION_CODE >= KERNEL_VERSION(6, 1, 0) && defined(RWF_NOWAIT)
#include <linux/io_uring.h>

enum { NOT_OPENED = -2, UNUSABLE = -1 };

/* These are the parts of an io_uring that the kernel shares with this process. See io_uring(7). */
static struct {
    int descriptor;
    struct io_uring_sqe *submissions;
    struct io_uring_cqe *completions;
    uint32_t *submitted, *completed, *collected;
    uint32_t submission_mask, completion_mask;
} ring = {.descriptor = NOT_OPENED};

static void *map_ring(size_t bytes, off_t part) {
    return mmap(NULL, bytes, PROT_READ | PROT_WRITE, MAP_SHARED, ring.descriptor, part);
}

static void give_ring_up(void) {
    close(ring.descriptor);
    ring.descriptor = UNUSABLE;
}

/* Many containers forbid io_uring, and the ring is then unusable. */
static void open_ring(void) {
    struct io_uring_params layout = {.flags = IORING_SETUP_SINGLE_ISSUER | IORING_SETUP_DEFER_TASKRUN};
    ring.descriptor = (int)syscall(__NR_io_uring_setup, MOST_WRITES, &layout);
    if (ring.descriptor == UNUSABLE) return;
    char *submitting =
        map_ring(layout.sq_off.array + layout.sq_entries * sizeof(uint32_t), IORING_OFF_SQ_RING);
    char *completing =
        map_ring(layout.cq_off.cqes + layout.cq_entries * sizeof *ring.completions, IORING_OFF_CQ_RING);
    ring.submissions = map_ring(layout.sq_entries * sizeof *ring.submissions, IORING_OFF_SQES);
    if (submitting == MAP_FAILED || completing == MAP_FAILED || ring.submissions == MAP_FAILED) {
        give_ring_up();
        return;
    }
    uint32_t *order = (uint32_t *)(submitting + layout.sq_off.array);
    for (uint32_t entry = 0; entry < layout.sq_entries; entry++) order[entry] = entry;
    ring.submitted = (uint32_t *)(submitting + layout.sq_off.tail);
    ring.completed = (uint32_t *)(completing + layout.cq_off.tail);
    ring.collected = (uint32_t *)(completing + layout.cq_off.head);
    ring.completions = (struct io_uring_cqe *)(completing + layout.cq_off.cqes);
    ring.submission_mask = layout.sq_entries - 1;
    ring.completion_mask = layout.cq_entries - 1;
}

/* No write may wait, so the kernel makes them all at once and in order. */
static void submit(const struct write *writes, int count) {
    uint32_t submitted = *ring.submitted;
    for (int index = 0; index < count; index++) {
        ring.submissions[submitted++ & ring.submission_mask] = (struct io_uring_sqe){
            .opcode = IORING_OP_WRITE,
            .fd = writes[index].device,
            .addr = (uintptr_t)writes[index].bytes,
            .len = writes[index].length,
            .rw_flags = RWF_NOWAIT,
            .user_data = (uint32_t)index,
        };
    }
    __atomic_store_n(ring.submitted, submitted, __ATOMIC_RELEASE);
}

/* Set the results that have come, and return how many there were. */
static int collect(struct write *writes) {
    uint32_t first = *ring.collected;
    uint32_t end = __atomic_load_n(ring.completed, __ATOMIC_ACQUIRE);
    for (uint32_t entry = first; entry != end; entry++) {
        const struct io_uring_cqe *completion = &ring.completions[entry & ring.completion_mask];
        writes[completion->user_data].result = completion->res;
    }
    __atomic_store_n(ring.collected, end, __ATOMIC_RELEASE);
    return (int)(end - first);
}

static void write_through_ring(struct write *writes, int count) {
    if (ring.descriptor == NOT_OPENED) open_ring();
    if (ring.descriptor == UNUSABLE) return;
    submit(writes, count);
    int unsubmitted = count;
    for (int unfinished = count; unfinished; unfinished -= collect(writes)) {
        long taken = syscall(__NR_io_uring_enter, ring.descriptor, unsubmitted, unsubmitted ? 0 : 1,
                             IORING_ENTER_GETEVENTS, NULL, 0);
        if (taken < 0 && errno != EINTR) break;
        if (taken > 0) unsubmitted -= (int)taken;
    }
    /* Before Linux 6.4, io_uring cannot write to a TAP device without waiting. */
    bool has_failed = false;
    for (int index = 0; index < count; index++) has_failed |= writes[index].result == NOT_MADE;
    if (has_failed) give_ring_up();
}

#else

static void write_through_ring(struct write *writes, int count) { (void)writes, (void)count; }

#endif

void io_write(struct write *writes, int count) {
    for (int index = 0; index < count; index++) writes[index].result = NOT_MADE;
    /* For a single write, the plain system call is the quicker. */
    if (count > 1) write_through_ring(writes, count);
    for (struct write *next = writes; next < writes + count; next++) {
        if (next->result != NOT_MADE) continue;
        ssize_t written = write(next->device, next->bytes, next->length);
        next->result = written < 0 ? -errno : (int)written;
    }
}

int io_read(int device, void *bytes, uint32_t capacity) {
    ssize_t length = read(device, bytes, capacity);
    return length < 0 ? -errno : (int)length;
}
