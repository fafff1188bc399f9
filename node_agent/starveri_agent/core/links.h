/* The memory that the controller, the links' eBPF programs and the link queue share.
 *
 * `links/ebpf/tables.py` mirrors it. Times are the monotonic clock of the controller's processes.
 */
#pragma once

#include <linux/types.h>

#define TIME_MARK (1U << 31) /* see marks.py */
#define CROSSED_MARK (1U << 30)
#define MARK_PERIOD_US (1U << 30)

enum {
    ETHERNET_BYTES = 14,
    MOST_MADE_UP_NS = 1000000, /* see backend.py */
    QUEUE_MODE_NS = 200000000, /* a link that was filling stays with the queue for this long */
};

/* One for each interface: the direction of its link in which it sends. */
struct channel {
    /* A link with nothing but a delay touches only this first cache line. */
    __s64 delay_ns; /* 0 if there is no link */
    __u64 packets, bytes; /* that passed this end's node by, and so its own counters */
    __u32 node, generation;
    /* Its node's two bytes in an address. While the second is 0, the node's kernel sees all. */
    __u16 own_id, own_sender;
    __u8 is_impaired, is_observed; /* the second: something could see the packet at the far end */
    __u8 may_hold, far_may_hold; /* a user's rules could hold packets up on that end's node */
    __u64 loss_chances[2]; /* out of 2^32: after a delivered packet, and after a lost one */
    __u32 jitter_ns, was_lost;

    __s64 outage_from_ns, outage_until_ns; /* since the traces' zero */
    __s64 delay_trace_step_ns;
    __u32 delay_trace_at, delay_trace_length; /* in the table of traces */
    __s64 ps_per_byte, buffer_ns;
    __s64 entered_ns, free_at_ns; /* the programs' own account of the transmitter */

    __s64 filling_ns; /* a longer wait shows that the link is filling */
    __s64 queue_until_ns;
    __u32 slot_shift, bandwidth_trace_at, bandwidth_trace_length, unused;
    __s64 buffer_bytes, most_wait_ns;
    __s64 half_full_ns, half_full_at_ns;

    /* The link queue's own. */
    __s64 queue_entered_ns, queue_free_at_ns, used_bytes, used_since_ns;
    __s64 late_ns, late_at_ns; /* the most that the host has lately added, and when */
    __s64 padding[2];
};

struct totals {
    __s64 clock_offset_ns; /* of our time namespace, which a program knows nothing of */
    __s64 trace_zero_ns;
    __s64 border_offset_us; /* from this host's clock to the controller's */
    __s64 routes_version; /* rises after each change of a route; 0 if daemons change them too */
    __s64 padding[4]; /* so that what changes with each frame has other cache lines */
    __s64 wakes_at_ns; /* a frame that is due later need not wake the queue */
    __s64 handed, ring_drops; /* by the programs */
    __s64 crossings, late_crossings, lateness_ns, buffer_drops, full_drops, unsupported_frames;
};

enum task {
    HOLD, /* until its time, when it has crossed */
    TRANSMIT, /* at its time it reaches the link's buffer */
    SEGMENT, /* a burst of datagrams, each of which has yet to enter the link */
    REFUSE, /* any other burst */
};

/* What a program hands the queue. The frame follows. */
struct frame_info {
    __s64 time_ns;
    __s64 free_at_ns; /* when the link has sent what the programs let through */
    __u32 ifindex, generation, bytes;
    __u16 segment_bytes;
    __u8 task, lacks_checksum;
    __u8 is_for_neighbour; /* it is no packet of the network, so it ends where it arrives */
    __u8 padding[7];
};
