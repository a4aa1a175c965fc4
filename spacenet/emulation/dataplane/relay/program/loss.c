#include "loss.h"

#include "common.h"

/* Return a number from 0 up to but not including 1. */
static double draw(uint64_t seed, uint64_t number) { return (double)(hash_in(seed, number) >> 11) * 0x1p-53; }

bool loss_strikes_control(struct loss *loss, double loss_share) {
    return loss_share > 0 && draw(~loss->seeds.stream, loss->control_draws++) < loss_share;
}

uint32_t loss_spares(struct loss *loss, const struct frame *frame, double loss_share) {
    uint64_t probe;
    if (loss_share <= 0) return frame->packets;
    if (frame_is_probe(frame, &probe))
        return draw(loss->seeds.probes, probe) < loss_share ? 0 : frame->packets;
    /* Nodes send multicast of their own accord, for example to join a group. */
    if (frame_is_multicast(frame) && frame->packets == 1) return !loss_strikes_control(loss, loss_share);
    uint32_t spared = 0;
    while (spared < frame->packets && draw(loss->seeds.stream, loss->data_draws++) >= loss_share) spared++;
    return spared;
}
