/* Makes many reads and writes in one system call, through io_uring.
 *
 * Many containers forbid io_uring, and before Linux 6.4 it cannot use a TAP device without waiting. There
 * each read and write is a system call of its own, with the same results.
 */
#pragma once

#include <stdbool.h>
#include <stdint.h>

enum { MOST_TRANSFERS = 64 };

struct transfer {
    int device;
    void *bytes;
    uint32_t length;
    int result; /* This is set to the number of bytes, or to minus an error number. */
};

struct batch;

struct batch *batch_new(void);

/* Write each transfer's bytes, in order. */
void batch_write(struct batch *batch, struct transfer *transfers, int count);

/* Read frames of one device, in order, without waiting. A read that finds none has the result -EAGAIN. */
void batch_read(struct batch *batch, struct transfer *transfers, int count);
