/* Moves frames between the nodes' devices and the transmitters. */
#pragma once

#include "io.h"
#include "links.h"

/* This is a frame of data that has just been written to a node. */
struct delivery {
    uint64_t identity;
    double due_s;
    bool has_come_back;
};

struct devices {
    struct links *links;
    struct frame *spare; /* Reads go into this, which has room for the largest frame. */
    struct delivery deliveries[MOST_WRITES];
    int delivery_count;
    int first_awaited; /* All the deliveries before this one have come back. */
};

/* Write some of the frames that are due, data first. Return how many. */
int devices_write_due(struct devices *devices);

/* Read the frames that a node has sent to the direction in this row, and pass them on. Return how many. */
int devices_read(struct devices *devices, uint32_t row);
