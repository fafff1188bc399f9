/* StarVeri's stamps and checks: a packet and the time in, a packet and a verdict out.
 *
 * It has no I/O, no clock and no lock. `node.py` and `protocol/` are its reference, with the
 * reasons for each check, and `binding.py` mirrors the types here.
 */
#pragma once

#include <stddef.h>
#include <stdint.h>

enum {
    IPV6_BYTES = 40,
    IPV4_DESTINATION_AT = 16,
    NEXT_HEADER_AT = 6,
    DESTINATION_AT = 24,
    SOURCE_MAC_AT = 48,
    AGENT_IFINDEX = 101,
    MAX_RELAYS = 14, /* an option's length is one byte */
    MAX_LEGS = MAX_RELAYS + 3,
    MAX_GROWTH_BYTES = 24 + 16 * MAX_RELAYS + 17,
    NO_LEG = -2,
};

enum outcome {
    PASSED_ON,
    FOR_PYTHON, /* a probe, an ICMP error, or a packet whose hop limit has run out */
    NO_SESSION,
    LINK_FULL,
    SENT,
    ACCEPTED,
    MALFORMED,
    NO_OPTION,
    UNKNOWN_PLAN,
    WRONG_PATH,
    WRONG_LINK,
    RELAY_SKIPPED,
    BAD_SOURCE_MAC,
    BAD_RELAY_MAC,
    DETOUR,
    EXPIRED,
    REPLAY,
};

struct verdict {
    int32_t outcome, leg;
    uint32_t session;
    uint32_t out_bytes; /* 0 unless there is a packet to send */
    int32_t age_us;     /* since the source's stamp, which is ahead of now within a burst */
    uint32_t is_sample; /* the session's first accepted packet in a while */
};

/* Arrays by leg begin with the uplink, and those by stamp with the source's. */
struct route {
    int64_t max_age_us;
    uint32_t session, src, dst, last_satellite, ground_ifindex;
    uint32_t relay_count, is_one_satellite, is_sealed;
    uint32_t relays[MAX_RELAYS];
    uint8_t labels[MAX_LEGS][16], secrets[MAX_LEGS][32], seal_secret[32];
};

struct window {
    int64_t from_us, until_us;
    uint32_t limits_us[MAX_LEGS + 1]; /* one more, so that there is no padding */
};

struct sending_rule {
    int64_t from_us, until_us, session; /* 0 refuses */
    int64_t ps_per_byte, extra_bytes, buffer_bytes;
};

/* Those that return an int give -1 when memory has run out. */
struct node *node_new(uint32_t id);
void node_free(struct node *);
int node_join(struct node *, const struct route *);
void node_leave(struct node *, uint32_t session);
int node_set_windows(struct node *, uint32_t session, const struct window *, size_t count);
int node_set_rules(struct node *, uint32_t dst, const struct sending_rule *, size_t count);

/* When a program's packet may leave its source, or -1 if too much is waiting already. */
int64_t node_pace(struct node *, const uint8_t *packet, size_t bytes, int64_t now_us);

/* `out` has room for `bytes + MAX_GROWTH_BYTES`. */
void node_handle(struct node *, const uint8_t *packet, size_t bytes, uint32_t ifindex,
                 int64_t now_us, uint8_t *out, struct verdict *);

/* As in `protocol/ipv4.py`. The first returns the size of `out`, which has room for a header more. */
size_t ipv4_wrap(uint32_t node, const uint8_t *packet, size_t bytes, uint8_t *out);
int ipv4_is_cargo(const uint8_t *packet, size_t bytes);
