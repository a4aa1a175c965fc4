/* Decides which packets one direction of a link loses at random, in a way that a seed repeats.
 *
 * A probe's draw depends only on the seed and on which probe it is. Other unicast data draws from one
 * sequence, and the routers' packets from another, so neither shifts the losses of the other.
 */
#pragma once

#include "frame.h"
#include "protocol.h"

struct loss {
    struct link_seeds seeds;
    uint64_t data_draws, control_draws;
};

/* Return how many of the frame's packets get through before one is lost. That is all of them if none is. */
uint32_t loss_spares(struct loss *loss, const struct frame *frame, double loss_share);

bool loss_strikes_control(struct loss *loss, double loss_share);
