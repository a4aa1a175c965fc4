#include "devices.h"

#include <errno.h>
#include <string.h>

#include "common.h"

/* While data is due, the routers get only this many writes in a pass, so that flooding cannot hold data up.
 */
enum { CONTROL_WRITES_BESIDE_DATA = 4, CONTROL_WRITES_A_PASS = 16 };
/* Far more is read than written in a pass, so that a backlog builds up here, where it is seen and bounded. */
enum { MOST_READS_A_DEVICE = 512 };
/* A smaller frame is copied out of the spare, so that it takes only the memory that it needs. */
enum { LEAST_UNCOPIED_BYTES = 16 * 1024 };

/* New frames are refused when more than this many are in flight, and the first is this much overdue. */
enum { SHED_PAST_FRAMES = 256 };
static const double SHED_DATA_AFTER_S = 0.05;
static const double SHED_CONTROL_AFTER_S = 1;

/* Writing */

/* Write the frames of these appointments, and free them. */
static void write_frames(const struct appointment *due, int count, bool is_data) {
    struct write writes[MOST_WRITES];
    for (int index = 0; index < count; index++) {
        struct frame *frame = due[index].frame;
        writes[index] = (struct write){due[index].transmitter->far_end, frame->bytes, frame->length, 0};
    }
    if (count) io_write(writes, count);
    for (int index = 0; index < count; index++) {
        int error = -writes[index].result;
        struct row *row = due[index].transmitter->row;
        if (is_data && error > 0) {
            /* Any other error means that the far end is down or gone, or will not take such a frame. */
            bool is_short_of_memory = error == ENOMEM || error == ENOBUFS || error == EAGAIN;
            *(is_short_of_memory ? &row->dropped_emulator : &row->dropped_down) += due[index].frame->packets;
        }
        frame_free(due[index].frame);
        transmitter_release(due[index].transmitter);
    }
}

static int write_data(struct devices *devices) {
    struct traffic *traffic = &devices->links->traffic;
    double now_s = lateness_read_clock(&traffic->lateness);
    lateness_note(&traffic->lateness, agenda_next_s(&traffic->data));
    struct appointment due[MOST_WRITES];
    int count = 0;
    while (count < MOST_WRITES && agenda_next_s(&traffic->data) <= now_s) {
        /* A queue is served only once the frames that were due before have had the chance to join it. */
        if (count && !traffic->data.heap[0].frame) break;
        struct appointment next = agenda_take(&traffic->data);
        if (next.frame) {
            devices->deliveries[count] = (struct delivery){frame_identity(next.frame, 1), next.due_s, false};
            due[count++] = next;
        } else {
            transmitter_remind(next.transmitter, next.due_s);
            transmitter_release(next.transmitter);
        }
    }
    devices->delivery_count = count;
    devices->first_awaited = 0;
    write_frames(due, count, true);
    return count;
}

static int write_control(struct devices *devices, int most) {
    struct traffic *traffic = &devices->links->traffic;
    lateness_note_control(&traffic->lateness, agenda_next_s(&traffic->control));
    struct appointment due[CONTROL_WRITES_A_PASS];
    int count = 0;
    while (count < most && agenda_next_s(&traffic->control) <= traffic->lateness.now_s) {
        due[count++] = agenda_take(&traffic->control);
    }
    write_frames(due, count, false);
    return count;
}

int devices_write_due(struct devices *devices) {
    int data_count = write_data(devices);
    return data_count +
           write_control(devices, data_count ? CONTROL_WRITES_BESIDE_DATA : CONTROL_WRITES_A_PASS);
}

/* Reading */

/* Return the delivery of which this frame is the forwarded copy, or NULL if the node itself sent the frame.
 *
 * A node forwards a frame inside the write that delivers it, and frames that look alike keep their order.
 */
static const struct delivery *forwarded_from(struct devices *devices, const struct frame *frame) {
    struct delivery *deliveries = devices->deliveries;
    int count = devices->delivery_count;
    while (devices->first_awaited < count && deliveries[devices->first_awaited].has_come_back) {
        devices->first_awaited++;
    }
    if (devices->first_awaited == count) return NULL;
    uint64_t identity = frame_identity(frame, 0);
    for (struct delivery *delivery = deliveries + devices->first_awaited; delivery < deliveries + count;
         delivery++) {
        if (delivery->identity == identity && !delivery->has_come_back) {
            delivery->has_come_back = true;
            return delivery;
        }
    }
    return NULL;
}

static bool is_swamped(const struct agenda *agenda, double now_s, double overdue_s) {
    return agenda->count > SHED_PAST_FRAMES && now_s - agenda_next_s(agenda) > overdue_s;
}

static void pass_on(struct devices *devices, struct transmitter *transmitter, struct frame *frame) {
    struct traffic *traffic = &devices->links->traffic;
    double now_s = traffic->lateness.now_s;
    bool is_control = links_is_control(devices->links, frame);
    bool bypasses_queue = is_control || transmitter_bypasses_queue(transmitter, frame);
    const struct delivery *delivery = is_control ? NULL : forwarded_from(devices, frame);
    /* A relay that is short of CPU refuses new frames. That bounds its backlog, and wastes no work done. */
    if (bypasses_queue ? is_swamped(&traffic->control, now_s, SHED_CONTROL_AFTER_S)
                       : !delivery && is_swamped(&traffic->data, now_s, SHED_DATA_AFTER_S)) {
        if (!is_control) transmitter->row->dropped_emulator += frame->packets;
        frame_free(frame);
    } else if (bypasses_queue) {
        transmitter_send_control(transmitter, frame, now_s);
    } else {
        transmitter_offer(transmitter, frame, delivery ? delivery->due_s : now_s);
    }
}

/* Return the frame that has been read into the spare, or NULL if it is too short to be a frame. */
static struct frame *take_frame(struct frame **spare, uint32_t length) {
    struct frame *frame = *spare;
    if (length < LEAST_UNCOPIED_BYTES) {
        frame = frame_new(length);
        memcpy(frame->bytes, (*spare)->bytes, length);
    } else {
        *spare = NULL;
    }
    if (frame_parse(frame, length)) return frame;
    frame_free(frame);
    return NULL;
}

int devices_read(struct devices *devices, uint32_t row) {
    struct transmitter *transmitter = devices->links->by_row[row];
    int count = 0;
    for (; transmitter && count < MOST_READS_A_DEVICE; count++) {
        if (!devices->spare) devices->spare = frame_new(LARGEST_FRAME_BYTES);
        int result = io_read(transmitter->device, devices->spare->bytes, LARGEST_FRAME_BYTES);
        bool is_gone = result == 0 || result == -EBADFD;
        if (is_gone) links_remove(devices->links, row);
        if (is_gone || result == -EAGAIN) break;
        lateness_read_clock(&devices->links->traffic.lateness);
        /* Any other error is about one frame, which the kernel has dropped. */
        struct frame *frame = result > 0 ? take_frame(&devices->spare, (uint32_t)result) : NULL;
        if (frame) {
            pass_on(devices, transmitter, frame);
        } else {
            transmitter->row->dropped_down += 1;
        }
    }
    return count;
}
