/* Allocates frames. Those of the largest size come from a pool of huge pages, which are quicker to copy. */
#define _GNU_SOURCE
#include <sys/mman.h>

#include "common.h"
#include "frame.h"

enum { HUGE_PAGE_BYTES = 2 << 20, SLOT_BYTES = sizeof(struct frame) + LARGEST_FRAME_BYTES };

/* The pool keeps its memory, so it is as large as the most that was ever in flight. */
static struct frame *pool;

static void grow_pool(void) {
    char *page = allocated(aligned_alloc(HUGE_PAGE_BYTES, HUGE_PAGE_BYTES));
    /* Where the kernel has no huge pages to give, ordinary ones serve. */
    madvise(page, HUGE_PAGE_BYTES, MADV_HUGEPAGE);
    for (int slot = HUGE_PAGE_BYTES / SLOT_BYTES - 1; slot >= 0; slot--) {
        struct frame *frame = (struct frame *)(page + slot * SLOT_BYTES);
        frame->next = pool;
        pool = frame;
    }
}

struct frame *frame_new(uint32_t capacity) {
    bool is_pooled = capacity == LARGEST_FRAME_BYTES;
    if (is_pooled && !pool) grow_pool();
    struct frame *frame = is_pooled ? pool : allocated(malloc(sizeof *frame + capacity));
    if (is_pooled) pool = frame->next;
    *frame = (struct frame){.bytes = frame->storage, .is_pooled = is_pooled};
    return frame;
}

void frame_free(struct frame *frame) {
    if (frame->is_pooled) {
        frame->next = pool;
        pool = frame;
    } else {
        free(frame);
    }
}
