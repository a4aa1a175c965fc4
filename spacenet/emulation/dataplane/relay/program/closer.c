#include "closer.h"

#include <pthread.h>
#include <stdbool.h>
#include <unistd.h>

#include "common.h"

static bool has_started;
/* This pipe carries the descriptors that are to be closed. */
static int pending[2];

static void *close_pending(void *unused) {
    int device;
    while (read(pending[0], &device, sizeof device) == sizeof device) close(device);
    return unused;
}

void closer_start(void) {
    pthread_t thread;
    if (pipe(pending) < 0 || pthread_create(&thread, NULL, close_pending, NULL)) {
        fail("It could not start a thread.");
    }
    has_started = true;
}

void closer_close(int device) {
    if (!has_started || write(pending[1], &device, sizeof device) != sizeof device) close(device);
}
