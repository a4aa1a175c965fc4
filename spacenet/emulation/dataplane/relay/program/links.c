#include "links.h"

#include <errno.h>
#include <string.h>
#include <sys/epoll.h>

#include "closer.h"
#include "common.h"

struct links *links_new(struct row *table) {
    struct links *links = allocated(calloc(1, sizeof *links));
    links->table = table;
    links->epoll = epoll_create1(0);
    if (links->epoll < 0) fail(strerror(errno));
    links->traffic.lateness.header = (struct table_header *)table;
    links->by_row = allocated(calloc(TABLE_ROWS, sizeof *links->by_row));
    return links;
}

void links_watch(struct links *links, int descriptor, uint32_t row) {
    struct epoll_event event = {.events = EPOLLIN, .data.u32 = row};
    if (epoll_ctl(links->epoll, EPOLL_CTL_ADD, descriptor, &event) < 0) fail(strerror(errno));
}

static void require(bool is_well_formed) {
    if (!is_well_formed) fail("It got a message that does not follow its protocol.");
}

static void take_settings(struct links *links, const struct settings_message *message, size_t length) {
    require(!links->settings && length >= sizeof *message);
    require(length == sizeof *message + (size_t)message->control_address_count * ADDRESS_BYTES);
    require(message->link_queue.frame_bytes && message->terminal_queue.frame_bytes);
    links->settings = memcpy(allocated(malloc(length)), message, length);
}

static struct beam *beam_of(struct links *links, int64_t node, uint32_t sender) {
    struct terminal *terminal = links->terminals;
    while (terminal && terminal->node != node) terminal = terminal->next;
    if (!terminal) {
        terminal = allocated(malloc(sizeof *terminal));
        /* A terminal is always the second end of its link. */
        *terminal = (struct terminal){
            .node = node,
            .beams = {{.timetable = timetable_new(), .is_downlink = true}, {.timetable = timetable_new()}},
            .next = links->terminals,
        };
        links->terminals = terminal;
    }
    return &terminal->beams[sender];
}

void links_remove(struct links *links, uint32_t row) {
    uint32_t first_row = row % 2 ? row : row - 1;
    for (row = first_row; row < first_row + 2 && links->by_row[row]; row++) {
        /* To close a device is not enough if another process still has it open. */
        epoll_ctl(links->epoll, EPOLL_CTL_DEL, links->by_row[row]->device, NULL);
        closer_close(links->by_row[row]->device);
        transmitter_close(links->by_row[row]);
        links->by_row[row] = NULL;
    }
}

static void add_link(struct links *links, const struct link_message *message, size_t length,
                     const int devices[2]) {
    require(length == sizeof *message && message->first_row % 2 && message->first_row < TABLE_ROWS - 1);
    if (devices[0] < 0 || devices[1] < 0)
        fail("It may open no more devices. Raise the limit with ulimit -n.");
    /* A relay that is far behind may not have noticed yet that the last link of these rows is gone. */
    links_remove(links, message->first_row);
    bool is_timed = message->terminal != NO_TERMINAL;
    const struct queue_rules *rules =
        is_timed ? &links->settings->terminal_queue : &links->settings->link_queue;
    for (uint32_t sender = 0; sender < 2; sender++) {
        uint32_t row = message->first_row + sender;
        struct beam *beam = is_timed ? beam_of(links, message->terminal, sender) : NULL;
        links->by_row[row] =
            transmitter_new(&links->traffic, &links->table[row], rules, message->seeds[sender], beam);
        links->by_row[row]->device = devices[sender];
        links->by_row[row]->far_end = devices[1 - sender];
        links_watch(links, devices[sender], row);
    }
}

static void change_link(struct links *links, const struct change_message *message, size_t length) {
    require(length == sizeof *message && message->row < TABLE_ROWS);
    if (links->by_row[message->row])
        transmitter_adapt(links->by_row[message->row], links->traffic.lateness.now_s);
}

static void extend_timetable(struct links *links, const struct timetable_message *message, size_t length) {
    require(length >= sizeof *message && message->sender < 2);
    require(length == sizeof *message + (uint64_t)message->span_count * sizeof(struct span) +
                          (uint64_t)message->opportunity_count * sizeof(double));
    struct beam *beam = beam_of(links, message->terminal, message->sender);
    timetable_extend(&beam->timetable, message, links->traffic.lateness.now_s);
}

void links_handle_message(struct links *links, const void *message, size_t length, const int devices[2]) {
    require(length >= sizeof(uint32_t));
    uint32_t kind = *(const uint32_t *)message;
    require(links->settings || kind == MESSAGE_SETTINGS);
    switch (kind) {
    case MESSAGE_SETTINGS: take_settings(links, message, length); break;
    case MESSAGE_LINK: add_link(links, message, length, devices); break;
    case MESSAGE_CHANGE: change_link(links, message, length); break;
    case MESSAGE_TIMETABLE: extend_timetable(links, message, length); break;
    default: require(false);
    }
}

bool links_is_control(const struct links *links, const struct frame *frame) {
    const struct settings_message *settings = links->settings;
    if (frame->ip_version && settings->is_control_protocol[frame->protocol]) return true;
    const uint8_t *address = (const uint8_t *)(settings + 1);
    for (uint32_t left = settings->control_address_count; left; left--, address += ADDRESS_BYTES) {
        if (memcmp(frame_receiver(frame), address, ADDRESS_BYTES) == 0) return true;
    }
    return false;
}
