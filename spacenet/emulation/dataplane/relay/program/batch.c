#define _GNU_SOURCE
#include "batch.h"

#include <errno.h>
#include <linux/version.h>
#include <sys/mman.h>
#include <sys/syscall.h>
#include <sys/uio.h>
#include <unistd.h>

#include "common.h"

/* io_uring got its plain read and write operations in this release. Older headers cannot describe them. */
#if LINUX_VERSION_CODE >= KERNEL_VERSION(5, 6, 0) && defined(RWF_NOWAIT)
#include <linux/io_uring.h>

/* These are the parts of an io_uring that the kernel shares with this process. See io_uring(7). */
struct batch {
    int ring; /* This is -1 where io_uring cannot be used. */
    struct io_uring_sqe *submissions;
    struct io_uring_cqe *completions;
    uint32_t *submitted, *completed, *collected;
    uint32_t submission_mask, completion_mask;
};

static void *map_ring(int ring, size_t bytes, off_t part) {
    return mmap(NULL, bytes, PROT_READ | PROT_WRITE, MAP_SHARED, ring, part);
}

static void stop_using_ring(struct batch *batch) {
    close(batch->ring);
    batch->ring = -1;
}

struct batch *batch_new(void) {
    struct batch *batch = allocated(calloc(1, sizeof *batch));
    struct io_uring_params layout = {0};
    batch->ring = (int)syscall(__NR_io_uring_setup, MOST_TRANSFERS, &layout);
    if (batch->ring < 0) return batch;
    size_t order_bytes = layout.sq_off.array + layout.sq_entries * sizeof(uint32_t);
    size_t completion_bytes = layout.cq_off.cqes + layout.cq_entries * sizeof(struct io_uring_cqe);
    char *submitting = map_ring(batch->ring, order_bytes, IORING_OFF_SQ_RING);
    char *completing = map_ring(batch->ring, completion_bytes, IORING_OFF_CQ_RING);
    batch->submissions =
        map_ring(batch->ring, layout.sq_entries * sizeof(struct io_uring_sqe), IORING_OFF_SQES);
    /* This feature came with the plain read and write operations, in Linux 5.6. */
    bool has_operations = layout.features & IORING_FEAT_RW_CUR_POS;
    if (!has_operations || submitting == MAP_FAILED || completing == MAP_FAILED ||
        batch->submissions == MAP_FAILED) {
        stop_using_ring(batch);
        return batch;
    }
    uint32_t *order = (uint32_t *)(submitting + layout.sq_off.array);
    for (uint32_t entry = 0; entry < layout.sq_entries; entry++) order[entry] = entry;
    batch->submitted = (uint32_t *)(submitting + layout.sq_off.tail);
    batch->completed = (uint32_t *)(completing + layout.cq_off.tail);
    batch->collected = (uint32_t *)(completing + layout.cq_off.head);
    batch->completions = (struct io_uring_cqe *)(completing + layout.cq_off.cqes);
    batch->submission_mask = layout.sq_entries - 1;
    batch->completion_mask = layout.cq_entries - 1;
    return batch;
}

/* Make the transfers through the ring. No operation may wait, so the kernel makes them at once and in order.
 */
static void use_ring(struct batch *batch, bool is_read, struct transfer *transfers, int count) {
    uint32_t submitted = *batch->submitted;
    for (int index = 0; index < count; index++) {
        transfers[index].result = -EOPNOTSUPP;
        batch->submissions[submitted++ & batch->submission_mask] = (struct io_uring_sqe){
            .opcode = is_read ? IORING_OP_READ : IORING_OP_WRITE,
            .fd = transfers[index].device,
            .addr = (uintptr_t)transfers[index].bytes,
            .len = transfers[index].length,
            .rw_flags = RWF_NOWAIT,
            .user_data = (uint32_t)index,
        };
    }
    __atomic_store_n(batch->submitted, submitted, __ATOMIC_RELEASE);
    int unsubmitted = count;
    for (int unfinished = count; unfinished;) {
        long taken = syscall(__NR_io_uring_enter, batch->ring, unsubmitted, unfinished,
                             IORING_ENTER_GETEVENTS, NULL, 0);
        if (taken < 0 && errno != EINTR) return;
        if (taken > 0) unsubmitted -= (int)taken;
        uint32_t collected = *batch->collected;
        for (; collected != __atomic_load_n(batch->completed, __ATOMIC_ACQUIRE); collected++, unfinished--) {
            const struct io_uring_cqe *completion = &batch->completions[collected & batch->completion_mask];
            transfers[completion->user_data].result = completion->res;
        }
        __atomic_store_n(batch->collected, collected, __ATOMIC_RELEASE);
    }
}

#else

struct batch {
    int ring;
};

struct batch *batch_new(void) {
    static struct batch no_ring = {-1};
    return &no_ring;
}

static void stop_using_ring(struct batch *batch) { (void)batch; }

static void use_ring(struct batch *batch, bool is_read, struct transfer *transfers, int count) {
    (void)batch, (void)is_read, (void)transfers, (void)count;
}

#endif

static void transfer_all(struct batch *batch, bool is_read, struct transfer *transfers, int count) {
    /* For a single transfer, the plain system call is the quicker. */
    bool is_batched = batch->ring >= 0 && count > 1;
    if (is_batched) use_ring(batch, is_read, transfers, count);
    bool is_drained = false;
    for (struct transfer *transfer = transfers; transfer < transfers + count; transfer++) {
        if (is_batched && transfer->result != -EOPNOTSUPP) continue;
        if (is_batched && batch->ring >= 0) stop_using_ring(batch);
        if (is_drained) {
            transfer->result = -EAGAIN;
            continue;
        }
        ssize_t bytes = is_read ? read(transfer->device, transfer->bytes, transfer->length)
                                : write(transfer->device, transfer->bytes, transfer->length);
        transfer->result = bytes < 0 ? -errno : (int)bytes;
        is_drained = is_read && transfer->result == -EAGAIN;
    }
}

void batch_write(struct batch *batch, struct transfer *transfers, int count) {
    transfer_all(batch, false, transfers, count);
}

void batch_read(struct batch *batch, struct transfer *transfers, int count) {
    transfer_all(batch, true, transfers, count);
}
