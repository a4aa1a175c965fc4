/* Runs the relay's links on a simulated clock, with no devices, so that every time is exact.
 *
 * It reads the records that simulation.py writes, and writes a record for each frame that arrives. At the end
 * it writes each row of the table, and frees everything, so that a leak is the relay's.
 */
#include <math.h>
#include <string.h>

#include "common.h"
#include "links.h"

enum kind { MESSAGE, SETTINGS, FRAME, REMOVAL, COUNTERS };
enum { ROWS = 16, SETTINGS_BYTES = offsetof(struct row, backlog_bytes) };

struct record {
    double time_s;
    uint16_t kind, row;
    uint32_t length;
};

static struct row table[ROWS];
static struct links *links;

static void write_record(struct record record, const void *bytes) {
    fwrite(&record, sizeof record, 1, stdout);
    fwrite(bytes, 1, record.length, stdout);
}

static void advance(double until_s) {
    struct traffic *traffic = &links->traffic;
    while (traffic->data.count || traffic->control.count) {
        bool is_data = agenda_next_s(&traffic->data) <= agenda_next_s(&traffic->control);
        struct agenda *agenda = is_data ? &traffic->data : &traffic->control;
        if (agenda_next_s(agenda) > until_s) break;
        struct appointment due = agenda_take(agenda);
        if (due.frame) {
            uint16_t row = (uint16_t)(due.transmitter->row - table);
            write_record((struct record){due.due_s, FRAME, row, due.frame->length}, due.frame->bytes);
            frame_free(due.frame);
        } else {
            transmitter_remind(due.transmitter, due.due_s);
        }
        transmitter_release(due.transmitter);
    }
    traffic->lateness.now_s = until_s;
}

static void send_frame(struct record record, const void *bytes) {
    struct transmitter *transmitter = links->by_row[record.row];
    /* The frame has not a byte to spare, so that the sanitizer sees any access past its end. */
    struct frame *frame = frame_new(record.length);
    memcpy(frame->bytes, bytes, record.length);
    if (!frame_parse(frame, record.length)) {
        frame_free(frame);
        return;
    }
    frame_identity(frame);
    if (links_is_control(links, frame) || transmitter_bypasses_queue(transmitter, frame)) {
        transmitter_send_control(transmitter, frame, record.time_s);
    } else {
        transmitter_offer(transmitter, frame, record.time_s);
    }
}

int main(void) {
    static double bytes[LARGEST_FRAME_BYTES / sizeof(double)];
    const int no_devices[2] = {1000, 1001};
    links = links_new(table);
    for (struct record record; fread(&record, sizeof record, 1, stdin);) {
        if (fread(bytes, 1, record.length, stdin) != record.length) fail("A record is cut short.");
        advance(record.time_s);
        if (record.kind == MESSAGE) links_handle_message(links, bytes, record.length, no_devices);
        if (record.kind == SETTINGS) memcpy(&table[record.row], bytes, SETTINGS_BYTES);
        if (record.kind == FRAME) send_frame(record, bytes);
        if (record.kind == REMOVAL) links_remove(links, record.row);
    }
    advance(INFINITY);
    for (uint16_t row = 1; row < ROWS; row++) {
        struct record record = {0, COUNTERS, row, sizeof(struct row) - SETTINGS_BYTES};
        write_record(record, (char *)&table[row] + SETTINGS_BYTES);
        links_remove(links, row);
    }
    return 0;
}
