/* What the core's threads share: a clock, a heap of packets by their times, and a priority. */
#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>
#include <sys/prctl.h>
#include <sys/syscall.h>
#include <time.h>
#include <unistd.h>

struct timer {
    int64_t due;
    uint64_t order; /* among equal times */
    void *packet;
};

static inline int64_t clock_ns(clockid_t clock) {
    struct timespec now;
    clock_gettime(clock, &now);
    return now.tv_sec * INT64_C(1000000000) + now.tv_nsec;
}

static inline bool is_before(const struct timer *a, const struct timer *b) {
    return a->due != b->due ? a->due < b->due : a->order < b->order;
}

static inline void heap_push(struct timer *heap, size_t *count, struct timer new) {
    size_t at = (*count)++;
    for (; at && is_before(&new, &heap[(at - 1) / 2]); at = (at - 1) / 2)
        heap[at] = heap[(at - 1) / 2];
    heap[at] = new;
}

static inline void *heap_pop(struct timer *heap, size_t *count) {
    void *first = heap[0].packet;
    struct timer last = heap[--*count];
    size_t at = 0;
    for (size_t child; (child = 2 * at + 1) < *count; at = child) {
        child += child + 1 < *count && is_before(&heap[child + 1], &heap[child]);
        if (!is_before(&heap[child], &last)) break;
        heap[at] = heap[child];
    }
    heap[at] = last;
    return first;
}

/* Real-time threads would starve the controller under load. Since Linux 6.12, a short slice lets
 * an ordinary one go first when it wakes. */
static inline void set_priority(void) {
    struct {
        uint32_t size, policy;
        uint64_t flags;
        int32_t nice;
        uint32_t priority;
        uint64_t slice_ns, unused[2];
    } settings = {.size = sizeof settings, .nice = -10, .slice_ns = 100000};
    if (syscall(SYS_sched_setattr, 0, &settings, 0)) {
        settings.nice = 0; /* in a container */
        syscall(SYS_sched_setattr, 0, &settings, 0);
    }
    prctl(PR_SET_TIMERSLACK, 1UL);
}
