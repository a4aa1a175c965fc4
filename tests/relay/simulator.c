/* Runs the relay on a simulated clock and simulated devices, so that every time is exact.
 *
 * It takes the place of main.c, sleep.c, clock.c and io.c. It reads the records that simulation.py writes,
 * and writes a record for each frame that a node gets. At the end it writes each row of the table.
 */
#include <errno.h>
#include <math.h>
#include <string.h>
#include <sys/eventfd.h>

#include "clock.h"
#include "common.h"
#include "devices.h"

enum kind { MESSAGE, SETTINGS, FRAME, REMOVAL, COUNTERS, ROUTE, STALL };
enum { ROWS = 16, SETTINGS_BYTES = offsetof(struct row, backlog_bytes), IPV4_TTL = 32 };

struct record {
    double time_s;
    uint16_t kind, row;
    uint32_t length;
};

/* A node has sent this frame, and the relay has yet to read it. */
struct unread {
    struct unread *next;
    uint32_t length;
    uint8_t bytes[];
};

static struct row table[ROWS];
static struct devices devices;
static struct lateness *lateness;
static struct unread *first_unread[ROWS], *last_unread[ROWS];
static uint16_t next_row[ROWS]; /* The node at the end of a row's direction forwards to this row, if not 0. */
static double clock_s, stalled_until_s;

double clock_now_s(void) { return clock_s; }

static void write_record(struct record record, const void *bytes) {
    fwrite(&record, sizeof record, 1, stdout);
    fwrite(bytes, 1, record.length, stdout);
}

static struct unread *node_sends(uint16_t row, const void *bytes, uint32_t length) {
    struct unread *frame = allocated(calloc(1, sizeof *frame + length));
    frame->length = length;
    memcpy(frame->bytes, bytes, length);
    *(first_unread[row] ? &last_unread[row]->next : &first_unread[row]) = frame;
    return last_unread[row] = frame;
}

/* Return the row of the direction that reads from this device, or writes to it. Return 0 if there is none. */
static uint16_t row_of(int device, bool is_far_end) {
    for (uint16_t row = 1; row < ROWS; row++) {
        struct transmitter *transmitter = devices.links->by_row[row];
        if (transmitter && (is_far_end ? transmitter->far_end : transmitter->device) == device) return row;
    }
    return 0;
}

void io_write(struct write *writes, int count) {
    for (struct write *next = writes; next < writes + count; next++) {
        uint16_t row = row_of(next->device, true);
        next->result = row ? (int)next->length : -EBADF;
        if (row && next_row[row]) {
            node_sends(next_row[row], next->bytes, next->length)->bytes[IPV4_TTL]--;
        } else if (row) {
            write_record((struct record){clock_s, FRAME, row, next->length}, next->bytes);
        }
    }
}

int io_read(int device, void *bytes, uint32_t capacity) {
    struct unread **first = &first_unread[row_of(device, false)];
    struct unread *frame = *first;
    if (!frame) return -EAGAIN;
    uint32_t length = frame->length < capacity ? frame->length : capacity;
    memcpy(bytes, frame->bytes, length);
    *first = frame->next;
    free(frame);
    return (int)length;
}

/* Make one pass over the devices, as main.c does. */
static void pass(void) {
    devices_write_due(&devices);
    for (uint16_t row = 1; row < ROWS; row++) {
        if (first_unread[row]) devices_read(&devices, row);
    }
}

static void sleep_until(double wake_s) {
    clock_s = later(clock_s, wake_s);
    lateness_read_clock_after_sleep(lateness, wake_s);
}

static void advance(double until_s) {
    struct traffic *traffic = &devices.links->traffic;
    if (until_s < stalled_until_s) return;
    if (clock_s < stalled_until_s) {
        clock_s = stalled_until_s;
        pass();
    }
    while (traffic->data.count || traffic->control.count) {
        double due_s = earlier(agenda_next_s(&traffic->data), agenda_next_s(&traffic->control));
        if (due_s > until_s) break;
        if (due_s > clock_s) sleep_until(due_s);
        pass();
    }
    if (isfinite(until_s)) sleep_until(until_s);
}

static void handle_message(const void *message, uint32_t length) {
    bool is_link = *(const uint32_t *)message == MESSAGE_LINK;
    /* The relay watches and closes a link's devices, so they must be real file descriptors. */
    int link_devices[2] = {is_link ? eventfd(0, 0) : -1, is_link ? eventfd(0, 0) : -1};
    links_handle_message(devices.links, message, length, link_devices);
}

int main(void) {
    static double bytes[LARGEST_FRAME_BYTES / sizeof(double)];
    devices.links = links_new(table);
    lateness = &devices.links->traffic.lateness;
    for (struct record record; fread(&record, sizeof record, 1, stdin);) {
        if (fread(bytes, 1, record.length, stdin) != record.length) fail("A record is cut short.");
        advance(record.time_s);
        if (record.kind == MESSAGE) handle_message(bytes, record.length);
        if (record.kind == SETTINGS) memcpy(&table[record.row], bytes, SETTINGS_BYTES);
        if (record.kind == REMOVAL) links_remove(devices.links, record.row);
        if (record.kind == ROUTE) memcpy(&next_row[record.row], bytes, sizeof *next_row);
        if (record.kind == STALL) stalled_until_s = record.time_s + bytes[0];
        if (record.kind == FRAME) node_sends(record.row, bytes, record.length);
        if (record.kind == FRAME && record.time_s >= stalled_until_s) pass();
    }
    advance(INFINITY);
    write_record((struct record){0, STALL, 0, sizeof(struct table_header)}, table);
    for (uint16_t row = 1; row < ROWS; row++) {
        struct record record = {0, COUNTERS, row, sizeof(struct row) - SETTINGS_BYTES};
        write_record(record, (char *)&table[row] + SETTINGS_BYTES);
        links_remove(devices.links, row);
    }
    return 0;
}
