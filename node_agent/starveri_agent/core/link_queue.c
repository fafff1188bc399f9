/* Holds the frames that the links' eBPF programs cannot pass on ahead of their time.
 *
 * `links/ebpf/queue.py` is its reference, and says why. One thread serves all of a host's links.
 */
#define _GNU_SOURCE
#include <errno.h>
#include <linux/bpf.h>
#include <linux/if_packet.h>
#include <poll.h>
#include <stdlib.h>
#include <string.h>
#include <sys/param.h>
#include <sys/prctl.h>
#include <sys/socket.h>
#include <unistd.h>

#include "frames.h"
#include "links.h"
#include "timers.h"

enum {
    BATCH = 64,
    MOST_HELD = 1 << 18,
    MOST_HELD_BYTES = 1 << 28,
    OPPORTUNITY_BYTES = 1500,
    NS_PER_MS = 1000000,
    LATE_NS = 5 * NS_PER_MS,
    REMEMBERED_NS = 1000 * NS_PER_MS,
    LONGEST_SLEEP_NS = 100 * NS_PER_MS,
    CONTROL_PERIOD_NS = 5 * NS_PER_MS,
    SPIN_NS = 30000,
    SHORTEST_SLEEP_NS = 50000,
    LONG_SLEEP_NS = 500000,
};

struct frame {
    struct frame_info about;
    uint8_t bytes[];
};

struct link_queue {
    struct channel *channels;
    uint32_t channel_count;
    struct totals *totals;
    const int64_t *traces;
    const int *sockets; /* by node: a packet socket in its namespace, or -1 */
    uint64_t *consumed;
    const uint64_t *produced;
    const uint8_t *ring; /* mapped twice in a row, so that no record wraps */
    size_t ring_bytes, count, held_bytes;
    uint64_t order;
    struct timer heap[MOST_HELD];
};

static int64_t floor_div(int64_t a, int64_t b) { return a / b - (a % b < 0); }

static void note_lateness(struct channel *c, int64_t late_ns, int64_t now_ns) {
    if (late_ns > c->late_ns || (late_ns > MOST_MADE_UP_NS && now_ns > c->late_at_ns + REMEMBERED_NS))
        c->late_ns = late_ns, c->late_at_ns = now_ns;
}

/* The transmitter. Those that return a time give -1 for a frame that the buffer has no room for. */

static int64_t sent_by_trace(struct channel *c, const int64_t *times_ms, int64_t length,
                             int64_t zero_ns, int64_t entered_ns, int64_t frame_bytes) {
    int64_t period_ms = times_ms[length - 1];
    int64_t before_ms = floor_div(entered_ns - zero_ns - 1, NS_PER_MS);
    int64_t laps = floor_div(before_ms, period_ms), low = 0;
    for (int64_t high = length; low < high;) {
        int64_t middle = (low + high) / 2;
        if (times_ms[middle] <= before_ms - laps * period_ms)
            low = middle + 1;
        else
            high = middle;
    }
    int64_t past_bytes = (laps * length + low) * OPPORTUNITY_BYTES;
    int64_t used_bytes = c->used_since_ns == zero_ns ? MAX(c->used_bytes, past_bytes) : past_bytes;
    used_bytes += MAX(frame_bytes - ETHERNET_BYTES, 1);
    int64_t last = floor_div(used_bytes - 1, OPPORTUNITY_BYTES);
    laps = floor_div(last, length);
    int64_t sent_ns = zero_ns + (laps * period_ms + times_ms[last - laps * length]) * NS_PER_MS;
    if (used_bytes - past_bytes > c->buffer_bytes) return -1;
    if (c->most_wait_ns && sent_ns - entered_ns > c->most_wait_ns) return -1;
    c->used_bytes = used_bytes, c->used_since_ns = zero_ns;
    return sent_ns;
}

static int64_t sent_at_rate(struct channel *c, int64_t entered_ns, int64_t frame_bytes) {
    int64_t start_ns = MAX(entered_ns, c->queue_free_at_ns);
    int64_t sent_ns = start_ns + frame_bytes * c->ps_per_byte / 1000;
    bool fits = sent_ns - entered_ns <= c->buffer_ns;
    if (fits) c->queue_free_at_ns = sent_ns;
    if (!fits || start_ns - entered_ns > c->filling_ns)
        c->queue_until_ns = MAX(c->queue_until_ns, c->queue_free_at_ns + QUEUE_MODE_NS);
    return fits ? sent_ns : -1;
}

int64_t link_transmit(struct channel *c, const int64_t *traces, const struct totals *totals,
                      const struct frame_info *h) {
    int64_t entered_ns = c->queue_entered_ns = MAX(h->time_ns, c->queue_entered_ns), sent_ns;
    note_lateness(c, entered_ns - h->time_ns, entered_ns);
    c->queue_free_at_ns = MAX(c->queue_free_at_ns, h->free_at_ns);
    int64_t length = __atomic_load_n(&c->bandwidth_trace_length, __ATOMIC_ACQUIRE);
    if (length)
        sent_ns = sent_by_trace(c, traces + c->bandwidth_trace_at, length, totals->trace_zero_ns,
                                entered_ns, h->bytes);
    else
        sent_ns = sent_at_rate(c, entered_ns, h->bytes);
    if (sent_ns - entered_ns >= c->half_full_ns) c->half_full_at_ns = sent_ns;
    return sent_ns;
}

/* Taking frames */

static struct frame *new_frame(struct link_queue *q, const struct frame_info *h) {
    bool has_room = q->count < MOST_HELD && q->held_bytes < MOST_HELD_BYTES;
    struct frame *f = has_room ? malloc(sizeof *f + h->bytes) : NULL;
    if (f) f->about = *h;
    q->totals->full_drops += !f;
    return f;
}

static void hold(struct link_queue *q, struct frame *f) {
    q->held_bytes += f->about.bytes;
    heap_push(q->heap, &q->count, (struct timer){f->about.time_ns, q->order++, f});
}

static void take_burst(struct link_queue *q, const struct frame_info *h, const uint8_t *bytes) {
    static uint8_t datagram[1 << 17];
    struct frame_info part = *h;
    size_t index = 0;
    for (struct frame *f; h->task == SEGMENT && h->bytes <= sizeof datagram; index++) {
        part.bytes = (uint32_t)frame_segment(bytes, h->bytes, h->segment_bytes, index, datagram);
        if (!part.bytes) break;
        if (!(f = new_frame(q, &part))) continue;
        memcpy(f->bytes, datagram, part.bytes);
        hold(q, f);
    }
    q->totals->unsupported_frames += !index;
}

static void take(struct link_queue *q, const struct frame_info *h) {
    const uint8_t *bytes = (const uint8_t *)(h + 1);
    if (h->task >= SEGMENT) {
        take_burst(q, h, bytes);
        return;
    }
    struct frame *f = new_frame(q, h);
    if (!f) return;
    memcpy(f->bytes, bytes, h->bytes);
    if (h->lacks_checksum && !frame_finish_checksum(f->bytes, h->bytes)) {
        q->totals->unsupported_frames++;
        free(f);
        return;
    }
    hold(q, f);
}

static void empty_ring(struct link_queue *q) {
    uint64_t end = __atomic_load_n(q->produced, __ATOMIC_ACQUIRE);
    for (uint64_t at = *q->consumed; at < end;) {
        const uint32_t *header = (const uint32_t *)(q->ring + at % q->ring_bytes);
        uint32_t length = __atomic_load_n(header, __ATOMIC_ACQUIRE);
        if (length & BPF_RINGBUF_BUSY_BIT) break;
        const struct frame_info *h = (const struct frame_info *)(header + 2);
        if (!(length & BPF_RINGBUF_DISCARD_BIT) && h->ifindex < q->channel_count) take(q, h);
        at += ((length & ~(uint32_t)BPF_RINGBUF_DISCARD_BIT) + BPF_RINGBUF_HDR_SZ + 7) / 8 * 8;
        __atomic_store_n(q->consumed, at, __ATOMIC_RELEASE);
    }
}

/* Sending frames on */

struct outgoing {
    struct sockaddr_ll to;
    struct iovec buffer;
    _Alignas(struct cmsghdr) uint8_t control[CMSG_SPACE(sizeof(uint32_t))];
};

static struct msghdr message_of(struct frame *f, struct outgoing *o) {
    uint32_t mark = TIME_MARK | (uint32_t)((f->about.time_ns + 999) / 1000) % MARK_PERIOD_US;
    if (f->about.task != SEGMENT) mark |= CROSSED_MARK;
    *o = (struct outgoing){
        .to = {.sll_family = AF_PACKET, .sll_ifindex = (int)f->about.ifindex},
        .buffer = {f->bytes, f->about.bytes},
    };
    memcpy(o->control, &(struct cmsghdr){CMSG_LEN(sizeof mark), SOL_SOCKET, SO_MARK}, CMSG_LEN(0));
    memcpy(o->control + CMSG_LEN(0), &mark, sizeof mark);
    return (struct msghdr){&o->to, sizeof o->to, &o->buffer, 1, o->control, sizeof o->control, 0};
}

/* Sends and frees those of the frames that take one interface. */
static void send_on(struct link_queue *q, uint32_t ifindex, struct frame **frames, int count) {
    struct channel *c = &q->channels[ifindex];
    struct frame *own[BATCH];
    struct outgoing out[BATCH];
    struct mmsghdr messages[BATCH];
    unsigned sending = 0;
    for (int index = 0; index < count; index++) {
        if (!frames[index] || frames[index]->about.ifindex != ifindex) continue;
        messages[sending].msg_hdr = message_of(frames[index], &out[sending]);
        own[sending++] = frames[index];
        frames[index] = NULL;
    }
    for (unsigned at = 0; at < sending;) {
        int sent = sendmmsg(q->sockets[c->node], messages + at, sending - at, MSG_DONTWAIT);
        q->totals->full_drops += sent < 0 && errno == EAGAIN; /* or else the link has gone */
        at += sent < 1 ? 1 : (unsigned)sent;
    }
    int64_t now_ns = clock_ns(CLOCK_MONOTONIC);
    for (unsigned at = 0; at < sending; free(own[at++])) {
        int64_t late_ns = MAX(now_ns - own[at]->about.time_ns, 0);
        q->totals->crossings++;
        q->totals->lateness_ns += late_ns;
        q->totals->late_crossings += late_ns > LATE_NS;
        if (c->may_hold || c->far_may_hold) note_lateness(c, late_ns, now_ns);
    }
}

/* Returns false if it lacks a node's socket, which is then on its way. */
static bool release(struct link_queue *q, int64_t now_ns) {
    struct frame *frames[BATCH];
    int count = 0;
    bool has_socket = true;
    while (count < BATCH && q->count && q->heap[0].due <= now_ns) {
        struct frame *f = q->heap[0].packet;
        struct channel *c = &q->channels[f->about.ifindex];
        bool is_carried = f->about.generation == c->generation;
        if (is_carried && !(has_socket = q->sockets[c->node] >= 0)) break;
        heap_pop(q->heap, &q->count);
        q->held_bytes -= f->about.bytes;
        if (is_carried && f->about.task == TRANSMIT) {
            f->about.time_ns = link_transmit(c, q->traces, q->totals, &f->about);
            f->about.task = HOLD;
            is_carried = f->about.time_ns >= 0;
            q->totals->buffer_drops += !is_carried;
            if (is_carried && (c->is_observed || f->about.is_for_neighbour)) {
                hold(q, f);
                continue;
            }
        }
        if (is_carried)
            frames[count++] = f;
        else
            free(f);
    }
    for (int index = 0; index < count; index++)
        if (frames[index]) send_on(q, frames[index]->about.ifindex, frames + index, count - index);
    return has_socket;
}

/* What Python calls. The queue lasts as long as the process. */

struct link_queue *link_queue_new(struct channel *channels, uint32_t channel_count,
                                  struct totals *totals, const int64_t *traces, const int *sockets,
                                  uint64_t *consumed, const uint8_t *producer_pages,
                                  size_t ring_bytes) {
    struct link_queue *q = calloc(1, sizeof *q);
    if (!q) return NULL;
    q->channels = channels, q->channel_count = channel_count, q->totals = totals;
    q->traces = traces, q->sockets = sockets, q->consumed = consumed;
    q->produced = (const uint64_t *)producer_pages;
    q->ring = producer_pages + sysconf(_SC_PAGESIZE), q->ring_bytes = ring_bytes;
    prctl(PR_SET_TIMERSLACK, 1UL);
    return q;
}

/* Returns when there is something to read from the controller. */
int link_queue_serve(struct link_queue *q, int ring_fd, int control_fd) {
    struct pollfd watched[] = {{control_fd, POLLIN, 0}, {ring_fd, POLLIN, 0}};
    for (int64_t polled_ns = 0, spin_until_ns = 0;;) {
        /* The clock first: all that was handed over by then is in the heap, and so in its order. */
        int64_t now_ns = clock_ns(CLOCK_MONOTONIC);
        empty_ring(q);
        if (!release(q, now_ns)) return 0;
        now_ns = clock_ns(CLOCK_MONOTONIC);
        int64_t wait_ns = MIN(q->count ? q->heap[0].due - now_ns : INT64_MAX, LONGEST_SLEEP_NS);
        /* Waking takes a while, so a long sleep ends early. To spin between the frames of a quick
         * flow would take a whole core, so those leave in small batches. */
        if (wait_ns <= 0 || (wait_ns <= SPIN_NS && now_ns + wait_ns == spin_until_ns)) {
            if (now_ns < polled_ns + CONTROL_PERIOD_NS) continue;
            wait_ns = 0;
        } else if (wait_ns > LONG_SLEEP_NS) {
            spin_until_ns = now_ns + wait_ns;
            wait_ns -= SPIN_NS;
        } else {
            wait_ns = MAX(wait_ns, SHORTEST_SLEEP_NS);
        }
        polled_ns = now_ns;
        __atomic_store_n(&q->totals->wakes_at_ns, now_ns + wait_ns, __ATOMIC_SEQ_CST);
        ppoll(watched, 2, &(struct timespec){0, wait_ns}, NULL);
        __atomic_store_n(&q->totals->wakes_at_ns, 0, __ATOMIC_RELAXED);
        if (watched[0].revents) return 0;
    }
}
