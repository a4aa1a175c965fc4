#include "agenda.h"

#include <math.h>
#include <stdbool.h>

#include "common.h"

static bool comes_before(const struct appointment *a, const struct appointment *b) {
    return a->due_s < b->due_s || (a->due_s == b->due_s && a->order < b->order);
}

void agenda_add(struct agenda *agenda, double due_s, struct transmitter *transmitter, struct frame *frame) {
    if (agenda->count == agenda->capacity) {
        agenda->capacity = 2 * agenda->capacity + 64;
        agenda->heap = allocated(realloc(agenda->heap, agenda->capacity * sizeof *agenda->heap));
    }
    struct appointment added = {due_s, agenda->made++, transmitter, frame};
    size_t place = agenda->count++;
    while (place && comes_before(&added, &agenda->heap[(place - 1) / 2])) {
        agenda->heap[place] = agenda->heap[(place - 1) / 2];
        place = (place - 1) / 2;
    }
    agenda->heap[place] = added;
}

double agenda_next_s(const struct agenda *agenda) { return agenda->count ? agenda->heap[0].due_s : INFINITY; }

struct appointment agenda_take(struct agenda *agenda) {
    struct appointment *heap = agenda->heap;
    struct appointment first = heap[0];
    struct appointment last = heap[--agenda->count];
    size_t place = 0;
    for (size_t child = 1; child < agenda->count; child = 2 * place + 1) {
        if (child + 1 < agenda->count && comes_before(&heap[child + 1], &heap[child])) child++;
        if (!comes_before(&heap[child], &last)) break;
        heap[place] = heap[child];
        place = child;
    }
    heap[place] = last;
    return first;
}
