#include "protocol.h"

/* SHA256_CTX can be copied, which makes a MAC two blocks' work. Its successor allocates. */
#define OPENSSL_API_COMPAT 0x10100000L
#include <openssl/crypto.h>
#include <openssl/evp.h>
#include <openssl/sha.h>
#include <stdbool.h>
#include <stdlib.h>
#include <string.h>

enum {
    HOP_LIMIT_AT = 7,
    SOURCE_AT = 8,
    SOURCE_TIME_AT = 44,
    LAST_TIME_AT = 52,
    SHARED_MAC_AT = 56,
    SLOTS_AT = 60,
    SLOT_BYTES = 16,
    TAG_BYTES = 16,
    HOP_BY_HOP = 0,
    OPTION_TYPE = 0x3E,
    PROBE = 253,
    SEALED = 254,
    UPLINK = -1,
    BUCKETS = 64,
    SAMPLE_PERIOD_US = 100000,
};

struct key {
    SHA256_CTX inner, outer;
};

struct session {
    struct session *next;
    struct route route;
    struct window *windows;
    size_t window_count;
    EVP_CIPHER_CTX *cipher;
    int64_t last_sent_us, latest_us, sampled_us;
    int64_t *seen_us; /* sending times of accepted packets, ascending, from `seen_from` on */
    size_t seen_from, seen_until, seen_room;
    struct key keys[];
};

struct destination {
    struct destination *next;
    uint8_t address[16];
    int64_t free_at_ns;
    struct sending_rule *rules;
    size_t rule_count;
};

struct node {
    uint32_t id;
    struct session *sessions[BUCKETS];
    struct destination *destinations[BUCKETS];
};

struct stamp {
    uint32_t time_us, mac;
};

static uint32_t get16(const uint8_t *at) { return (uint32_t)at[0] << 8 | at[1]; }
static uint32_t get32(const uint8_t *at) { return get16(at) << 16 | get16(at + 2); }

static void put(uint8_t *at, uint64_t value, int bytes) {
    for (; bytes--; value >>= 8) at[bytes] = (uint8_t)value;
}

static void put_address(uint8_t *at, uint32_t node) {
    put(at, UINT64_C(0xFD53) << 48 | (uint64_t)node << 32, 8);
    put(at + 8, 1, 8);
}

static int64_t elapsed_us(uint32_t from_us, int64_t to_us) {
    return (int32_t)((uint32_t)to_us - from_us);
}

/* Keys */

static void set_key(struct key *key, const uint8_t secret[32]) {
    SHA256_CTX *states[] = {&key->inner, &key->outer};
    uint8_t block[64];
    for (int half = 0; half < 2; half++) { /* HMAC, by RFC 2104 */
        for (int at = 0; at < 64; at++)
            block[at] = (at < 32 ? secret[at] : 0) ^ (half ? 0x5C : 0x36);
        SHA256_Init(states[half]);
        SHA256_Update(states[half], block, sizeof block);
    }
    OPENSSL_cleanse(block, sizeof block);
}

static uint32_t mac(const struct key *key, const uint8_t *fields, size_t bytes,
                    const uint8_t digest[32]) {
    uint8_t hash[32];
    SHA256_CTX state = key->inner;
    SHA256_Update(&state, fields, bytes);
    SHA256_Update(&state, digest, 32);
    SHA256_Final(hash, &state);
    state = key->outer;
    SHA256_Update(&state, hash, sizeof hash);
    SHA256_Final(hash, &state);
    return get32(hash); /* one word, so comparing it takes constant time */
}

static uint32_t source_mac(const struct session *s, int64_t sent_us, const uint8_t digest[32]) {
    uint8_t fields[8];
    put(fields, (uint64_t)sent_us, 8);
    return mac(&s->keys[0], fields, sizeof fields, digest);
}

static struct stamp next_stamp(const struct key *key, const uint8_t digest[32], struct stamp before,
                               uint32_t time_us) {
    uint8_t fields[12];
    put(fields, (uint64_t)before.time_us << 32 | before.mac, 8);
    put(fields + 8, time_us, 4);
    return (struct stamp){time_us, mac(key, fields, sizeof fields, digest)};
}

/* Seals or opens the next header and the payload. `tag` is written or checked. */
static bool run_cipher(struct session *s, bool seals, int64_t sent_us, const uint8_t *first_in,
                       const uint8_t *in, size_t bytes, uint8_t *first_out, uint8_t *out,
                       uint8_t *tag) {
    uint8_t nonce[12];
    int written;
    put(nonce, sent_us < 0 ? UINT32_MAX : 0, 4);
    put(nonce + 4, (uint64_t)sent_us, 8);
    return EVP_CipherInit_ex(s->cipher, NULL, NULL, NULL, nonce, seals) &&
           EVP_CipherUpdate(s->cipher, first_out, &written, first_in, 1) &&
           EVP_CipherUpdate(s->cipher, out, &written, in, (int)bytes) &&
           (seals || EVP_CIPHER_CTX_ctrl(s->cipher, EVP_CTRL_GCM_SET_TAG, TAG_BYTES, tag)) &&
           EVP_CipherFinal_ex(s->cipher, out + bytes, &written) > 0 &&
           (!seals || EVP_CIPHER_CTX_ctrl(s->cipher, EVP_CTRL_GCM_GET_TAG, TAG_BYTES, tag));
}

/* The option, whose layout is in protocol/option.py. `relays` is how many it names. */

static size_t payload_at(size_t relays) { return SLOTS_AT + SLOT_BYTES * relays + 4; }

static size_t time_at(size_t stamp, size_t relays) {
    if (stamp == 0) return SOURCE_TIME_AT;
    if (stamp == 1) return SLOTS_AT + SLOT_BYTES * relays;
    return stamp == relays + 2 ? LAST_TIME_AT : SLOTS_AT + SLOT_BYTES * (stamp - 1) - 8;
}

static size_t mac_at(size_t stamp, size_t relays) {
    return stamp == 1 ? SHARED_MAC_AT : time_at(stamp, relays) + 4;
}

static struct stamp get_stamp(const uint8_t *p, size_t stamp, size_t relays) {
    return (struct stamp){get32(p + time_at(stamp, relays)), get32(p + mac_at(stamp, relays))};
}

static void get_digest(const uint8_t *p, size_t bytes, size_t relays, uint8_t digest[32]) {
    uint8_t fields[2 + SLOT_BYTES * MAX_RELAYS] = {p[IPV6_BYTES], (uint8_t)(SLOT_BYTES * relays)};
    for (size_t at = 0; at < SLOT_BYTES * relays; at += SLOT_BYTES)
        memcpy(fields + 2 + at, p + SLOTS_AT + at, 8);
    SHA256_CTX state;
    SHA256_Init(&state);
    SHA256_Update(&state, fields, 2 + SLOT_BYTES * relays);
    SHA256_Update(&state, p + payload_at(relays), bytes - payload_at(relays));
    SHA256_Final(digest, &state);
}

/* After this, every offset for the route's relays lies inside the packet. */
static enum outcome check_option(const uint8_t *p, size_t bytes, const struct route *route) {
    if (p[NEXT_HEADER_AT] != HOP_BY_HOP) return NO_OPTION;
    if (bytes > IPV6_BYTES + 2 && p[IPV6_BYTES + 2] != OPTION_TYPE) return NO_OPTION;
    if (bytes < SLOTS_AT) return MALFORMED;
    size_t length = p[IPV6_BYTES + 3], end = SOURCE_TIME_AT + length;
    if (length < 20 || length % SLOT_BYTES != 4) return MALFORMED;
    if (end != IPV6_BYTES + 8 * (p[IPV6_BYTES + 1] + 1u) || end > bytes) return MALFORMED;
    if (end != payload_at(route->relay_count)) return WRONG_PATH;
    for (size_t relay = 0; relay < route->relay_count; relay++)
        if (get32(p + SLOTS_AT + SLOT_BYTES * relay) != route->relays[relay]) return WRONG_PATH;
    return PASSED_ON;
}

/* Sessions and sending rules */

static struct session **find_session(struct node *node, uint32_t id) {
    struct session **at = &node->sessions[id % BUCKETS];
    while (*at && (*at)->route.session != id) at = &(*at)->next;
    return at;
}

static struct destination **find_destination(struct node *node, const uint8_t address[16]) {
    struct destination **at = &node->destinations[address[3] % BUCKETS];
    while (*at && memcmp((*at)->address, address, 16)) at = &(*at)->next;
    return at;
}

static const struct sending_rule *rule_at(const struct destination *to, int64_t now_us) {
    for (size_t index = 0; to && index < to->rule_count; index++)
        if (to->rules[index].from_us <= now_us && now_us < to->rules[index].until_us)
            return &to->rules[index];
    return NULL;
}

static const uint32_t *limits_at(const struct session *s, int64_t sent_us) {
    for (size_t index = 0; index < s->window_count; index++)
        if (s->windows[index].from_us <= sent_us && sent_us < s->windows[index].until_us)
            return s->windows[index].limits_us;
    return NULL;
}

static enum outcome admit(struct session *s, int64_t sent_us, int64_t now_us) {
    if (now_us > s->latest_us) s->latest_us = now_us;
    int64_t oldest_us = s->latest_us - s->route.max_age_us;
    if (sent_us < oldest_us) return EXPIRED;
    while (s->seen_from < s->seen_until && s->seen_us[s->seen_from] < oldest_us) s->seen_from++;
    if (s->seen_until == s->seen_room) {
        size_t kept = s->seen_until - s->seen_from, room = 2 * kept + 16;
        int64_t *moved = malloc(room * sizeof *moved);
        if (!moved) return EXPIRED; /* what cannot be remembered is not let in */
        if (kept) memcpy(moved, s->seen_us + s->seen_from, kept * sizeof *moved);
        free(s->seen_us);
        s->seen_us = moved, s->seen_from = 0, s->seen_until = kept, s->seen_room = room;
    }
    size_t at = s->seen_until; /* packets come nearly in order */
    while (at > s->seen_from && s->seen_us[at - 1] > sent_us) at--;
    if (at > s->seen_from && s->seen_us[at - 1] == sent_us) return REPLAY;
    memmove(s->seen_us + at + 1, s->seen_us + at, (s->seen_until++ - at) * sizeof *s->seen_us);
    s->seen_us[at] = sent_us;
    return ACCEPTED;
}

/* The source, a checkpoint and the destination */

static void finish(uint8_t *out, size_t bytes, struct verdict *v) {
    put(out + 4, bytes - IPV6_BYTES, 2);
    v->out_bytes = (uint32_t)bytes;
}

static enum outcome originate(struct node *node, const uint8_t *p, size_t bytes, int64_t now_us,
                              uint8_t *out, struct verdict *v) {
    if (p[NEXT_HEADER_AT] == HOP_BY_HOP) return MALFORMED;
    const struct sending_rule *rule = rule_at(*find_destination(node, p + DESTINATION_AT), now_us);
    struct session *s = rule ? *find_session(node, (uint32_t)rule->session) : NULL;
    if (!s) return NO_SESSION;
    const uint32_t *limits_us = limits_at(s, now_us);
    if (!limits_us) return EXPIRED;
    int64_t sent_us = s->last_sent_us = now_us > s->last_sent_us ? now_us : s->last_sent_us + 1;

    size_t relays = s->route.relay_count, end = payload_at(relays), cargo = bytes - IPV6_BYTES;
    memset(out, 0, end);
    memcpy(out, p, DESTINATION_AT);
    memcpy(out + DESTINATION_AT, s->route.labels[0], 16);
    out[NEXT_HEADER_AT] = HOP_BY_HOP;
    out[IPV6_BYTES] = s->cipher ? SEALED : p[NEXT_HEADER_AT];
    out[IPV6_BYTES + 1] = (uint8_t)(2 + 2 * relays);
    out[IPV6_BYTES + 2] = OPTION_TYPE;
    out[IPV6_BYTES + 3] = (uint8_t)(end - SOURCE_TIME_AT);
    for (size_t relay = 0; relay < relays; relay++) {
        put(out + SLOTS_AT + SLOT_BYTES * relay, s->route.relays[relay], 4);
        put(out + SLOTS_AT + SLOT_BYTES * relay + 4, limits_us[relay + 1], 4);
    }
    if (!s->cipher)
        memcpy(out + end, p + IPV6_BYTES, cargo);
    else if (run_cipher(s, true, sent_us, p + NEXT_HEADER_AT, p + IPV6_BYTES, cargo, out + end,
                        out + end + 1, out + end + 1 + cargo))
        cargo += 1 + TAG_BYTES;
    else
        return MALFORMED;
    uint8_t digest[32];
    get_digest(out, end + cargo, relays, digest);
    put(out + SOURCE_TIME_AT, (uint64_t)sent_us << 32 | source_mac(s, sent_us, digest), 8);
    finish(out, end + cargo, v);
    v->session = s->route.session;
    v->age_us = (int32_t)(now_us - sent_us);
    return SENT;
}

static enum outcome at_leg(enum outcome outcome, int leg, struct verdict *v) {
    v->leg = leg;
    return outcome;
}

static enum outcome stamp(struct session *s, int leg, const uint8_t *p, size_t bytes,
                          int64_t now_us, uint8_t *out, struct verdict *v) {
    size_t relays = s->route.relay_count, first = (size_t)(leg + 2);
    struct stamp before = get_stamp(p, first - 1, relays);
    if (leg < (int)relays) {
        if (!before.mac) return at_leg(RELAY_SKIPPED, leg - 1, v); /* NO_LEG, for the uplink */
        const uint32_t *limits_us =
            limits_at(s, now_us - elapsed_us(get32(p + SOURCE_TIME_AT), now_us));
        if (!limits_us) return EXPIRED;
        if (elapsed_us(before.time_us, now_us) > limits_us[leg + 1]) return at_leg(DETOUR, leg, v);
    }
    size_t last = s->route.is_one_satellite ? 2 : first;
    uint8_t digest[32];
    get_digest(p, bytes, relays, digest);
    memcpy(out, p, bytes);
    out[HOP_LIMIT_AT]--;
    memcpy(out + DESTINATION_AT, s->route.labels[last], 16);
    for (size_t made = first; made <= last; made++) {
        before = next_stamp(&s->keys[made], digest, before, (uint32_t)now_us);
        put(out + time_at(made, relays), before.time_us, 4);
        put(out + mac_at(made, relays), before.mac, 4);
    }
    finish(out, bytes, v);
    return PASSED_ON;
}

static enum outcome deliver(struct session *s, const uint8_t *p, size_t bytes, int64_t now_us,
                            uint8_t *out, struct verdict *v) {
    size_t relays = s->route.relay_count, end = payload_at(relays), cargo = bytes - end;
    struct stamp before = get_stamp(p, 0, relays);
    int64_t sent_us = now_us - elapsed_us(before.time_us, now_us);
    uint8_t digest[32], source[16];
    get_digest(p, bytes, relays, digest);
    put_address(source, s->route.src);
    if (before.mac != source_mac(s, sent_us, digest)) return BAD_SOURCE_MAC;
    if (memcmp(p + SOURCE_AT, source, 16)) return BAD_SOURCE_MAC;

    uint32_t times_us[MAX_LEGS + 1] = {before.time_us};
    for (size_t made = 1; made < relays + 3; made++) {
        struct stamp claimed = get_stamp(p, made, relays);
        before = next_stamp(&s->keys[made], digest, before, times_us[made] = claimed.time_us);
        if (made == 1 || claimed.mac == before.mac) continue; /* the first was overwritten */
        if (!times_us[1]) return at_leg(RELAY_SKIPPED, UPLINK, v);
        return at_leg(claimed.time_us ? BAD_RELAY_MAC : RELAY_SKIPPED, (int)made - 2, v);
    }
    times_us[relays + 3] = (uint32_t)now_us;
    const uint32_t *limits_us = limits_at(s, sent_us);
    if (!limits_us) return EXPIRED;
    for (size_t index = 0; index < relays + 3; index++)
        if (elapsed_us(times_us[index], times_us[index + 1]) > limits_us[index])
            return at_leg(DETOUR, (int)index + UPLINK, v);

    memcpy(out, p, DESTINATION_AT);
    put_address(out + DESTINATION_AT, s->route.dst);
    if (s->cipher) {
        uint8_t tag[TAG_BYTES];
        if (cargo < 1 + TAG_BYTES) return BAD_SOURCE_MAC;
        cargo -= 1 + TAG_BYTES;
        memcpy(tag, p + bytes - TAG_BYTES, TAG_BYTES);
        if (!run_cipher(s, false, sent_us, p + end, p + end + 1, cargo, out + NEXT_HEADER_AT,
                        out + IPV6_BYTES, tag))
            return BAD_SOURCE_MAC;
    } else {
        out[NEXT_HEADER_AT] = p[IPV6_BYTES];
        memcpy(out + IPV6_BYTES, p + end, cargo);
    }
    enum outcome outcome = admit(s, sent_us, now_us);
    if (outcome != ACCEPTED) return outcome;
    finish(out, IPV6_BYTES + cargo, v);
    v->age_us = (int32_t)(now_us - sent_us);
    v->is_sample = now_us - s->sampled_us >= SAMPLE_PERIOD_US;
    if (v->is_sample) s->sampled_us = now_us;
    return ACCEPTED;
}

static enum outcome handle(struct node *node, const uint8_t *p, size_t bytes, uint32_t ifindex,
                           int64_t now_us, uint8_t *out, struct verdict *v) {
    if (bytes < IPV6_BYTES || p[0] >> 4 != 6 || get16(p + 4) != bytes - IPV6_BYTES)
        return MALFORMED;
    if (ifindex == AGENT_IFINDEX) return originate(node, p, bytes, now_us, out, v);
    const uint8_t *label = p + DESTINATION_AT;
    if (p[NEXT_HEADER_AT] == PROBE || get16(label) != 0xFD53 || get16(label + 4) != 1)
        return FOR_PYTHON;
    struct session *s = *find_session(node, v->session = get32(label + 8));
    if (!s) return UNKNOWN_PLAN;
    const struct route *route = &s->route;
    int leg = (int16_t)get16(label + 6), downlink = (int)route->relay_count + 1;
    if (leg < UPLINK || leg > downlink || memcmp(label, route->labels[leg + 1], 16))
        return WRONG_PATH;
    if (get16(label + 2) != node->id)
        return leg == downlink && node->id == route->last_satellite ? WRONG_LINK : WRONG_PATH;
    if ((leg == UPLINK || leg == downlink) && ifindex != route->ground_ifindex) return WRONG_LINK;
    if (leg != downlink && p[HOP_LIMIT_AT] <= 1) return FOR_PYTHON;
    enum outcome outcome = check_option(p, bytes, route);
    if (outcome != PASSED_ON) return outcome;
    return leg == downlink ? deliver(s, p, bytes, now_us, out, v)
                           : stamp(s, leg, p, bytes, now_us, out, v);
}

void node_handle(struct node *node, const uint8_t *packet, size_t bytes, uint32_t ifindex,
                 int64_t now_us, uint8_t *out, struct verdict *v) {
    *v = (struct verdict){.leg = NO_LEG};
    v->outcome = (int32_t)handle(node, packet, bytes, ifindex, now_us, out, v);
}

int64_t node_pace(struct node *node, const uint8_t *packet, size_t bytes, int64_t now_us) {
    if (bytes < IPV6_BYTES) return now_us;
    struct destination *to = *find_destination(node, packet + DESTINATION_AT);
    const struct sending_rule *rule = rule_at(to, now_us);
    if (!rule || !rule->ps_per_byte) return now_us;
    int64_t now_ns = now_us * 1000, start_ns = to->free_at_ns > now_ns ? to->free_at_ns : now_ns;
    int64_t end_ns = start_ns + ((int64_t)bytes + rule->extra_bytes) * rule->ps_per_byte / 1000;
    if (end_ns - now_ns > rule->buffer_bytes * rule->ps_per_byte / 1000) return -1;
    to->free_at_ns = end_ns;
    return start_ns / 1000;
}

/* What Python sets up */

struct node *node_new(uint32_t id) {
    struct node *node = calloc(1, sizeof *node);
    if (node) node->id = id;
    return node;
}

static size_t session_bytes(const struct route *route) {
    return sizeof(struct session) + (route->relay_count + 3) * sizeof(struct key);
}

void node_leave(struct node *node, uint32_t id) {
    struct session **at = find_session(node, id), *s = *at;
    if (!s) return;
    *at = s->next;
    EVP_CIPHER_CTX_free(s->cipher);
    free(s->windows);
    free(s->seen_us);
    OPENSSL_cleanse(s, session_bytes(&s->route));
    free(s);
}

int node_join(struct node *node, const struct route *route) {
    node_leave(node, route->session);
    struct session *s = route->relay_count <= MAX_RELAYS ? calloc(1, session_bytes(route)) : NULL;
    if (!s) return -1;
    s->route = *route;
    s->last_sent_us = -1;
    for (size_t key = 0; key < route->relay_count + 3; key++)
        set_key(&s->keys[key], route->secrets[key]);
    *find_session(node, route->session) = s;
    if (!route->is_sealed) return 0;
    s->cipher = EVP_CIPHER_CTX_new();
    if (s->cipher && EVP_CipherInit_ex(s->cipher, EVP_aes_256_gcm(), NULL, route->seal_secret, NULL,
                                       node->id == route->src))
        return 0;
    node_leave(node, route->session);
    return -1;
}

static void *copy_of(const void *items, size_t bytes) {
    void *copy = malloc(bytes + 1);
    return copy ? memcpy(copy, items, bytes) : NULL;
}

int node_set_windows(struct node *node, uint32_t id, const struct window *windows, size_t count) {
    struct session *s = *find_session(node, id);
    if (!s) return 0;
    free(s->windows);
    s->windows = copy_of(windows, count * sizeof *windows);
    s->window_count = s->windows ? count : 0;
    return s->windows ? 0 : -1;
}

int node_set_rules(struct node *node, uint32_t dst, const struct sending_rule *rules,
                   size_t count) {
    uint8_t address[16];
    put_address(address, dst);
    struct destination **at = find_destination(node, address);
    if (!*at && !(*at = calloc(1, sizeof **at))) return -1;
    struct destination *to = *at;
    memcpy(to->address, address, 16);
    free(to->rules);
    to->rules = copy_of(rules, count * sizeof *rules);
    to->rule_count = to->rules ? count : 0;
    return to->rules ? 0 : -1;
}

void node_free(struct node *node) {
    for (size_t bucket = 0; bucket < BUCKETS; bucket++) {
        while (node->sessions[bucket]) node_leave(node, node->sessions[bucket]->route.session);
        for (struct destination *to; (to = node->destinations[bucket]); free(to)) {
            node->destinations[bucket] = to->next;
            free(to->rules);
        }
    }
    free(node);
}

/* IPv4 */

enum { IPV4_BYTES = 20, IPV4_TTL_AT = 8, IPV4_SOURCE_AT = 12, IPV4_NEXT_HEADER = 4 };

static int is_ipv4_of(const uint8_t *address, const uint8_t node[2]) {
    return !memcmp(address, (uint8_t[]){10, 53, node[0], node[1]}, 4);
}

static int is_ipv4_from(const uint8_t *packet, size_t bytes, const uint8_t node[2]) {
    return bytes >= IPV4_BYTES && packet[0] >> 4 == 4 && is_ipv4_of(packet + IPV4_SOURCE_AT, node);
}

size_t ipv4_wrap(uint32_t node, const uint8_t *packet, size_t bytes, uint8_t *out) {
    const uint8_t src[2] = {(uint8_t)(node >> 8), (uint8_t)node};
    size_t added = 0;
    if (is_ipv4_from(packet, bytes, src)) {
        const uint8_t *dst = packet + IPV4_DESTINATION_AT + 2;
        const uint8_t header[IPV6_BYTES] = {
            0x60, [4] = (uint8_t)(bytes >> 8), (uint8_t)bytes, IPV4_NEXT_HEADER, packet[IPV4_TTL_AT],
            [8] = 0xFD, 0x53, src[0], src[1], [23] = 1,
            [DESTINATION_AT] = 0xFD, 0x53, dst[0], dst[1], [39] = 1,
        };
        if (is_ipv4_of(dst - 2, dst)) memcpy(out, header, added = sizeof header);
    }
    memcpy(out + added, packet, bytes);
    return added + bytes;
}

int ipv4_is_cargo(const uint8_t *packet, size_t bytes) {
    return bytes > IPV6_BYTES && packet[NEXT_HEADER_AT] == IPV4_NEXT_HEADER &&
           is_ipv4_from(packet + IPV6_BYTES, bytes - IPV6_BYTES, packet + 10) &&
           is_ipv4_of(packet + IPV6_BYTES + IPV4_DESTINATION_AT, packet + DESTINATION_AT + 2);
}
