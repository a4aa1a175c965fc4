/* Holds the few helpers that every part of the relay uses. */
#pragma once

#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>

static inline double earlier(double a_s, double b_s) { return a_s < b_s ? a_s : b_s; }
static inline double later(double a_s, double b_s) { return a_s > b_s ? a_s : b_s; }

/* End the relay. The controller shows the reason to the user. */
static inline _Noreturn void fail(const char *reason) {
    fprintf(stderr, "%s\n", reason);
    exit(1);
}

/* Return the result of an allocation, or end the relay if the allocation failed. */
static inline void *allocated(void *memory) {
    if (!memory) fail("It ran out of memory. Use smaller buffers or lower rates.");
    return memory;
}

/* Return a hash that also depends on `word`. This is the output function of the SplitMix64 generator. */
static inline uint64_t hash_in(uint64_t hash, uint64_t word) {
    hash += (word + 1) * 0x9E3779B97F4A7C15u;
    hash = (hash ^ hash >> 30) * 0xBF58476D1CE4E5B9u;
    hash = (hash ^ hash >> 27) * 0x94D049BB133111EBu;
    return hash ^ hash >> 31;
}
