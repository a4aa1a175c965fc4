/* Makes the system calls that read and write frames. The tests put simulated devices in their place. */
#pragma once

#include <stdint.h>

enum { MOST_WRITES = 64 };

struct write {
    int device;
    const void *bytes;
    uint32_t length;
    int result; /* This is set to the number of bytes written, or to minus an error number. */
};

/* Make the writes in order. Where io_uring can be used, they take one system call together. */
void io_write(struct write *writes, int count);

/* Read one frame without waiting, and return its length or minus an error number.
 *
 * Reads are not batched. A device does not say how many frames it has, and to guess costs more than it saves.
 */
int io_read(int device, void *bytes, uint32_t capacity);
