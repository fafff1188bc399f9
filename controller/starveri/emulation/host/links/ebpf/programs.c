/* The eBPF programs at the ends of links. `scripts/build-ebpf` makes `programs.o` of this file.
 *
 * `leaving` takes a frame into its link. `arriving` hands it to the far node's kernel, or else does
 * what that kernel and `leaving` would: it looks the route up, and goes on to the next link.
 * `to_tunnel` and `from_tunnel` take a frame to another host: see `border.py`.
 *
 * A mark does not cross namespaces, so a frame's time crosses as its delivery time, in nanoseconds.
 * That is odd if the frame has already waited for its link. `reference.py` has the links' logic in
 * Python, with the reasons.
 */
#include <linux/bpf.h>
#include <linux/pkt_cls.h>

#include "links.h"

#define INLINE static inline __attribute__((always_inline))
#define PROGRAM(name) __attribute__((section(#name))) int name##_program(struct __sk_buff *skb)
#define NULL ((void *)0)
#define MAX(a, b) ((a) > (b) ? (a) : (b))
#define MIN(a, b) ((a) < (b) ? (a) : (b))

typedef _Bool bool;

/* The loader puts a map or a number in the place of each. */
extern char channels, totals, traces, flows, slots, routes, ring, fib_flags;

static void *(*const lookup)(void *, const void *) = (void *)BPF_FUNC_map_lookup_elem;
static long (*const update)(void *, const void *, const void *, __u64) =
    (void *)BPF_FUNC_map_update_elem;
static __s64 (*const kernel_ns)(void) = (void *)BPF_FUNC_ktime_get_ns;
static __u32 (*const random32)(void) = (void *)BPF_FUNC_get_prandom_u32;
static long (*const fib_lookup)(void *, void *, int, __u32) = (void *)BPF_FUNC_fib_lookup;
static long (*const redirect)(__u32, __u64) = (void *)BPF_FUNC_redirect;
static long (*const redirect_peer)(__u32, __u64) = (void *)BPF_FUNC_redirect_peer;
static long (*const set_tstamp)(void *, __u64, __u32) = (void *)BPF_FUNC_skb_set_tstamp;
static long (*const load_bytes)(void *, __u32, void *, __u32) = (void *)BPF_FUNC_skb_load_bytes;
static long (*const pull_data)(void *, __u32) = (void *)BPF_FUNC_skb_pull_data;
static long (*const replace_checksum)(void *, __u32, __u64, __u64, __u64) =
    (void *)BPF_FUNC_l4_csum_replace;
static struct bpf_sock *(*const full_socket)(void *) = (void *)BPF_FUNC_sk_fullsock;
static void *(*const reserve)(void *, __u64, __u64) = (void *)BPF_FUNC_ringbuf_reserve;
static void (*const submit)(void *, __u64) = (void *)BPF_FUNC_ringbuf_submit;
static void (*const discard)(void *, __u64) = (void *)BPF_FUNC_ringbuf_discard;
static __u64 (*const ring_query)(void *, __u64) = (void *)BPF_FUNC_ringbuf_query;

enum {
    IPV4_TYPE = 0x0008, /* these three as a little-endian processor reads them */
    IPV6_TYPE = 0xDD86,
    NETWORK_PREFIX = 0x53FD,
    UDP = 17,
    INET6 = 10,
    MONOTONIC_TSTAMP = 1,
    QUANTILES = 4096, /* of the exponential distribution, which begin the table of traces */
    QUANTILE_SHIFT = 16,
    TAIL = 545113, /* ln(QUANTILES), likewise shifted */
    SLOTS = 1 << 18,
    ROUTE_BITS = 14,
    IFINDEX_BITS = 20,
    TUNNEL_IFINDEX_STEP = 1 << 24,
    REORDER_NS = 2000000,
    GO_ON = -1,
};

struct __attribute__((packed, aligned(2))) headers {
    __u8 destination_mac[6], source_mac[6];
    __u16 type;
    __u8 start[7], hop_limit;
    __u16 source[8];
    __u16 prefix, checkpoint, middle[4], sender, balance; /* the destination: see addresses.py */
};

struct flow {
    __s64 entered_ns, arrived_ns, sent_ns;
};

struct slot {
    __u32 tag, busy_ns;
};

INLINE void *row(void *table, __u32 index) { return lookup(table, &index); }

/* NULL unless it is an IPv6 packet for one of the network's addresses. */
INLINE struct headers *network_headers(struct __sk_buff *skb) {
    struct headers *h = (void *)(long)skb->data;
    if ((void *)(h + 1) > (void *)(long)skb->data_end) return NULL;
    bool is_ipv6 = skb->protocol == IPV6_TYPE && h->type == IPV6_TYPE;
    return is_ipv6 && h->prefix == NETWORK_PREFIX ? h : NULL;
}

/* A kernel says which multicast groups it has joined on each new link. With no address of its own
 * there, it says so to nobody: routers ignore such a report (RFC 3810, 5.2.13). */
INLINE bool is_idle_report(struct __sk_buff *skb) {
    struct headers *h = (void *)(long)skb->data;
    if ((void *)(h + 1) > (void *)(long)skb->data_end || h->type != IPV6_TYPE) return 0;
    return !h->source[0] && !h->source[7] && h->prefix == 0x02FF && h->balance == 0x1600;
}

/* Only such a frame can have a delivery time. Any other has waited for its link, and needs none. */
INLINE bool is_ip(const struct __sk_buff *skb) {
    return skb->protocol == IPV6_TYPE || skb->protocol == IPV4_TYPE;
}

INLINE __u64 mixed(__u64 bits) {
    bits *= 0x9E3779B97F4A7C15;
    return bits ^ bits >> 32;
}

INLINE __u64 with_addresses(__u64 hash, const struct headers *h) {
    for (int word = 0; word < 4; word++) hash = mixed(hash ^ ((const __u64 *)h->source)[word]);
    return hash;
}

INLINE __s64 now_ns(const struct totals *t) { return kernel_ns() + t->clock_offset_ns; }

INLINE __u32 mark_of(__s64 time_ns) {
    return TIME_MARK | (__u32)((__u64)(time_ns + 999) / 1000) % MARK_PERIOD_US;
}

INLINE __s64 marked_ns(__u32 mark, __s64 near_ns) {
    __s64 near_us = (__s64)((__u64)near_ns / 1000);
    return (near_us + ((__s32)((mark - (__u32)near_us) << 2) >> 2)) * 1000;
}

INLINE __u64 as_tstamp(__s64 time_ns, bool has_waited) {
    return (__u64)((time_ns + 1) & ~1) | has_waited;
}

INLINE bool set_time(struct __sk_buff *skb, __s64 time_ns, bool has_waited) {
    return !is_ip(skb) || !set_tstamp(skb, as_tstamp(time_ns, has_waited), MONOTONIC_TSTAMP);
}

/* The trip to user space */

/* The kernel leaves alone a checksum that a network card is to complete. This spoils the frame. */
INLINE bool lacks_checksum(struct __sk_buff *skb) {
    __u16 before = 0, after = 1;
    load_bytes(skb, 0, &before, 2);
    if (replace_checksum(skb, 0, 0, 0x0101, 2)) return 0;
    load_bytes(skb, 0, &after, 2);
    return before == after;
}

INLINE void copy_to_ring(struct __sk_buff *skb, struct frame_info *h, struct totals *t, __u32 room) {
    struct frame_info *record = reserve(&ring, sizeof *h + room, 0);
    if (!record) { /* only once: the verifier of Linux 6.1 would follow both ways of a second test */
        __sync_fetch_and_add(&t->ring_drops, 1);
        return;
    }
    /* This is also the fence between the ring and `wakes_at_ns`. */
    __sync_fetch_and_add(&t->handed, 1);
    asm volatile("" ::: "memory"); /* or clang joins the two additions again */
    __u64 last = (__u64)(h->task == REFUSE ? ETHERNET_BYTES : skb->len) - 1;
    asm volatile("" : "+r"(last)); /* or the verifier loses sight of the bounds */
    if (last >= room || load_bytes(skb, 0, record + 1, (__u32)(last + 1))) {
        discard(record, 0);
        __sync_fetch_and_add(&t->ring_drops, 1);
        return;
    }
    h->bytes = (__u32)(last + 1);
    h->lacks_checksum = lacks_checksum(skb);
    *record = *h;
    __s64 wakes_at_ns = *(volatile __s64 *)&t->wakes_at_ns;
    bool is_filling = ring_query(&ring, BPF_RB_AVAIL_DATA) > ring_query(&ring, BPF_RB_RING_SIZE) / 8;
    bool must_wake = wakes_at_ns && (h->time_ns < wakes_at_ns || is_filling);
    submit(record, must_wake ? BPF_RB_FORCE_WAKEUP : BPF_RB_NO_WAKEUP);
}

/* The frame itself ends here, which frees its sender's socket of it. */
INLINE int enqueue(struct __sk_buff *skb, struct frame_info *h, struct totals *t) {
    if (skb->len <= 256 || h->task == REFUSE)
        copy_to_ring(skb, h, t, 256);
    else if (skb->len <= 2048)
        copy_to_ring(skb, h, t, 2048);
    else
        copy_to_ring(skb, h, t, 66000);
    return TC_ACT_STOLEN;
}

/* A link's properties */

INLINE bool is_lost(struct channel *c, __s64 since_zero_ns) {
    if (since_zero_ns >= c->outage_from_ns && since_zero_ns < c->outage_until_ns) return 1;
    __u64 chance = c->was_lost ? c->loss_chances[1] : c->loss_chances[0];
    return c->was_lost = chance && random32() < chance;
}

INLINE __s64 trace_entry(__u32 index) {
    __s64 *entry = row(&traces, index);
    return entry ? *entry : 0;
}

INLINE __s64 wait_ns(const struct channel *c, __s64 since_zero_ns) {
    __s64 total_ns = 0;
    if (c->jitter_ns) {
        __u32 drawn = random32();
        /* The distribution has no memory, so its last part is itself again. */
        bool is_tail = drawn % QUANTILES == QUANTILES - 1;
        __s64 means = trace_entry((is_tail ? drawn / QUANTILES : drawn) % QUANTILES);
        total_ns = (means + (is_tail ? TAIL : 0)) * c->jitter_ns >> QUANTILE_SHIFT;
    }
    if (c->delay_trace_length) {
        __u64 step = (__u64)MAX(since_zero_ns, 0) / (__u64)c->delay_trace_step_ns;
        total_ns += trace_entry(c->delay_trace_at + (__u32)(step % c->delay_trace_length));
    }
    return total_ns;
}

/* Frames with the same two addresses are a flow. So are all that are not the network's. */
INLINE struct flow *flow_of(const struct headers *h, __u32 ifindex) {
    __u64 key = h ? with_addresses(mixed(ifindex), h) : ifindex;
    struct flow *flow = lookup(&flows, &key), empty = {0};
    if (flow) return flow;
    update(&flows, &key, &empty, BPF_NOEXIST);
    return lookup(&flows, &key);
}

/* Counts a frame's time on the wire into its slots. Returns whether one of them is now overfull. */
INLINE bool book(const struct channel *c, __u32 ifindex, __s64 start_ns, __s64 end_ns) {
    bool is_overfull = 0;
    __u32 shift = c->slot_shift & 31;
    for (int part = 0; part < 6 && start_ns < end_ns; part++) {
        __s64 number = start_ns >> shift, until_ns = MIN((number + 1) << shift, end_ns);
        __u32 tag = ifindex * 0x9E3779B1 + (__u32)number;
        struct slot *slot = row(&slots, tag % SLOTS);
        if (!slot) break;
        __u32 busy_ns = (slot->tag == tag ? slot->busy_ns : 0) + (__u32)(until_ns - start_ns);
        is_overfull |= busy_ns > 1U << shift;
        *slot = (struct slot){tag, MIN(busy_ns, 1U << shift)};
        start_ns = until_ns;
    }
    return is_overfull;
}

/* Adds the time at the link's rate, or else leaves the frame to the exact queue. */
INLINE void transmit(struct channel *c, struct flow *flow, struct frame_info *h, __u32 bytes) {
    __s64 arrived_ns = h->time_ns, wire_ns = (__s64)((__u64)(bytes * c->ps_per_byte) / 1000);
    bool is_in_order = arrived_ns >= c->entered_ns, was_queueing = arrived_ns < c->queue_until_ns;
    __s64 free_at_ns = is_in_order ? c->free_at_ns : flow->sent_ns;
    __s64 start_ns = MAX(arrived_ns, free_at_ns), sent_ns = start_ns + wire_ns;
    bool fits = sent_ns - arrived_ns <= c->buffer_ns;
    if (is_in_order) c->entered_ns = arrived_ns;
    if (fits) {
        if (is_in_order) c->free_at_ns = sent_ns;
        flow->sent_ns = sent_ns;
    }
    bool is_shared = fits && book(c, h->ifindex, start_ns, sent_ns) && !is_in_order;
    bool is_filling = !fits || is_shared || start_ns - arrived_ns > c->filling_ns;
    if (is_filling) c->queue_until_ns = MAX(c->queue_until_ns, arrived_ns + QUEUE_MODE_NS);
    if (is_filling || was_queueing) {
        h->task = TRANSMIT;
        h->free_at_ns = was_queueing ? 0 : free_at_ns;
        return;
    }
    if (sent_ns - arrived_ns >= c->half_full_ns) c->half_full_at_ns = sent_ns;
    h->time_ns = sent_ns;
}

/* Takes a frame across a link, from `*time_ns` on. Unless the result is GO_ON, the frame ends. */
INLINE int cross(struct __sk_buff *skb, struct channel *c, __u32 ifindex, __s64 *time_ns) {
    const struct headers *headers = network_headers(skb);
    __s64 entered_ns = *time_ns;
    *time_ns += c->delay_ns;
    if (headers && !c->is_impaired && !c->is_observed) return GO_ON;
    struct totals *t = row(&totals, 0);
    if (!t) return TC_ACT_SHOT;
    struct frame_info h = {entered_ns, .ifindex = ifindex, .generation = c->generation};
    h.is_for_neighbour = !headers;
    if (skb->gso_size) {
        struct bpf_sock *socket = skb->sk;
        if (socket) socket = full_socket(socket);
        h.task = socket && socket->protocol == UDP ? SEGMENT : REFUSE;
        h.segment_bytes = (__u16)skb->gso_size;
    } else {
        /* A drop would be reported to the sender, and TCP would not count the packet as sent. */
        if (is_lost(c, entered_ns - t->trace_zero_ns)) return TC_ACT_STOLEN;
        struct flow *flow = flow_of(headers, ifindex);
        if (!flow) {
            __sync_fetch_and_add(&t->ring_drops, 1);
            return TC_ACT_STOLEN;
        }
        h.time_ns = *time_ns + wait_ns(c, entered_ns - t->trace_zero_ns);
        if (entered_ns >= flow->entered_ns - REORDER_NS) {
            flow->entered_ns = MAX(flow->entered_ns, entered_ns);
            flow->arrived_ns = h.time_ns = MAX(h.time_ns, flow->arrived_ns);
        }
        if (c->bandwidth_trace_length)
            h.task = TRANSMIT;
        else if (c->ps_per_byte)
            transmit(c, flow, &h, skb->len);
        *time_ns = h.time_ns;
        if (h.task == HOLD && headers && !c->is_observed) return GO_ON;
    }
    return enqueue(skb, &h, t);
}

/* The programs */

PROGRAM(leaving) {
    __u32 ifindex = skb->ifindex, mark = skb->mark;
    struct channel *c = row(&channels, ifindex);
    struct totals *t = row(&totals, 0);
    if (!c || !t || !c->delay_ns) return TC_ACT_SHOT;
    __s64 real_ns = now_ns(t), time_ns = mark & TIME_MARK ? marked_ns(mark, real_ns) : real_ns;
    bool has_waited = mark & TIME_MARK && mark & CROSSED_MARK;
    if (!has_waited) {
        if (c->may_hold) time_ns = MAX(time_ns, real_ns - MOST_MADE_UP_NS);
        if (!network_headers(skb)) pull_data(skb, sizeof(struct headers));
        if (is_idle_report(skb)) return TC_ACT_STOLEN;
        int result = cross(skb, c, ifindex, &time_ns);
        if (result != GO_ON) return result;
    }
    return set_time(skb, time_ns, has_waited) ? TC_ACT_OK : TC_ACT_SHOT;
}

/* The interface by which the node's own routes and policy rules send a packet on, or 0. */
INLINE __u32 look_route_up(struct __sk_buff *skb, const struct headers *h) {
    struct bpf_fib_lookup query = {.family = INET6, .ifindex = skb->ifindex};
    for (int word = 0; word < 8; word++) query.ipv6_src[word] = ((const __u32 *)h->source)[word];
    long result = fib_lookup(skb, &query, sizeof query, (__u32)(long)&fib_flags);
    /* All neighbours have the same hardware address. */
    return result == 0 || result == BPF_FIB_LKUP_RET_NO_NEIGH ? query.ifindex : 0;
}

/* Likewise, from a cache: the kernel's search is half of what a hop costs. An entry is one word,
 * so that no other processor sees half of it. It has a hash of the question, and the answer. */
INLINE __u32 next_ifindex(struct __sk_buff *skb, const struct headers *h) {
    const struct totals *t = row(&totals, 0);
    __u64 version = t ? *(const volatile __s64 *)&t->routes_version : 0;
    if (!version) return look_route_up(skb, h);
    __u64 hash = mixed(with_addresses(mixed(version << 32 | skb->ifindex), h));
    volatile __u64 *entry = row(&routes, (__u32)hash % (1 << ROUTE_BITS));
    if (!entry) return 0;
    __u64 cached = *entry ^ hash >> IFINDEX_BITS << IFINDEX_BITS;
    if (!(cached >> IFINDEX_BITS)) return (__u32)cached;
    __u32 ifindex = look_route_up(skb, h);
    if (!(ifindex >> IFINDEX_BITS)) *entry = hash >> IFINDEX_BITS << IFINDEX_BITS | ifindex;
    return ifindex;
}

PROGRAM(arriving) {
    if (!is_ip(skb)) return TC_ACT_OK;
    struct channel *own = row(&channels, skb->ifindex);
    if (!own || skb->tstamp_type != MONOTONIC_TSTAMP) return TC_ACT_SHOT; /* it passed no delay */
    __s64 time_ns = (__s64)skb->tstamp & ~1;
    if (own->far_may_hold) {
        struct totals *t = row(&totals, 0);
        if (!t) return TC_ACT_SHOT;
        __s64 least_ns = now_ns(t) + (skb->tstamp & 1 ? 0 : own->delay_ns) - MOST_MADE_UP_NS;
        time_ns = MAX(time_ns, least_ns);
    }
    /* Nobody watches this satellite, and the packet is not its own: see `is_forwarded_by`. */
    struct headers *h = own->own_sender ? network_headers(skb) : NULL;
    bool is_passing = h && h->hop_limit > 1 && h->sender != own->own_sender &&
                      h->checkpoint != own->own_id;
    __u32 ifindex = is_passing ? next_ifindex(skb, h) : 0;
    struct channel *next = ifindex ? row(&channels, ifindex) : NULL;
    if (!next || !h || !next->delay_ns) {
        skb->mark = mark_of(time_ns);
        return TC_ACT_OK;
    }
    h->hop_limit--;
    int result = cross(skb, next, ifindex, &time_ns);
    if (result != GO_ON) return result;
    skb->tstamp = as_tstamp(time_ns, 0);
    __sync_fetch_and_add(&next->packets, 1);
    __sync_fetch_and_add(&next->bytes, skb->len);
    return (int)redirect_peer(ifindex, 0);
}

/* The time crosses to another host as a mark by the controller's clock, in the frame's source
 * address. All links have the same one, so it can be put back. */
struct __attribute__((packed, aligned(2))) border_header {
    __u8 destination_mac[6];
    __u16 source_start;
    __u32 source_end;
};

enum { SOURCE_START = 0x5302, SOURCE_END = 0x01000000 }; /* see routing.py */

PROGRAM(to_tunnel) {
    struct border_header *h = (void *)(long)skb->data;
    struct totals *t = row(&totals, 0);
    if (!t || (void *)(h + 1) > (void *)(long)skb->data_end) return TC_ACT_SHOT;
    if (is_ip(skb) && skb->tstamp_type != MONOTONIC_TSTAMP) return TC_ACT_SHOT;
    __s64 time_ns = ((__s64)skb->tstamp & ~1) + t->border_offset_us * 1000;
    h->source_start = SOURCE_START;
    h->source_end = mark_of(time_ns) | (skb->tstamp & 1 ? CROSSED_MARK : 0);
    return (int)redirect(skb->ifindex + TUNNEL_IFINDEX_STEP, 0);
}

PROGRAM(from_tunnel) {
    struct border_header *h = (void *)(long)skb->data;
    struct totals *t = row(&totals, 0);
    if (!t || (void *)(h + 1) > (void *)(long)skb->data_end) return TC_ACT_SHOT;
    __u32 mark = h->source_end;
    if (h->source_start != SOURCE_START || !(mark & TIME_MARK)) return TC_ACT_SHOT; /* its own */
    h->source_end = SOURCE_END;
    __s64 time_ns = marked_ns(mark - (__u32)t->border_offset_us, now_ns(t));
    if (!set_time(skb, time_ns, mark & CROSSED_MARK)) return TC_ACT_SHOT;
    return (int)redirect(skb->ifindex - TUNNEL_IFINDEX_STEP, 0);
}

/* By which a test knows that the object was built from this source. */
__attribute__((section("digest"), used)) const char source_digest[] = SOURCE_DIGEST;
