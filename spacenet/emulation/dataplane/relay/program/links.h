/* Keeps the relay's links and terminals, as the controller's messages set them up. */
#pragma once

#include "transmitter.h"

struct terminal {
    int64_t node;
    struct beam beams[2];
    struct terminal *next;
};

struct links {
    struct row *table;
    int epoll; /* This names each device by the row of the direction that it sends to. */
    struct traffic traffic;
    struct settings_message *settings;
    struct transmitter **by_row; /* A link has two rows that follow each other, and the first is odd. */
    struct terminal *terminals;
};

struct links *links_new(struct row *table);

/* Have `epoll` report this row whenever the descriptor can be read. */
void links_watch(struct links *links, int descriptor, uint32_t row);

/* Act on a message, which must be aligned as a double is. */
void links_handle_message(struct links *links, const void *message, size_t length, const int devices[2]);

/* Close the devices of the link that has this row, if there is one, and forget the link. */
void links_remove(struct links *links, uint32_t row);

/* Return whether this is one of the routing protocol's own frames. */
bool links_is_control(const struct links *links, const struct frame *frame);
