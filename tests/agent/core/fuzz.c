/* libFuzzer's entry: any bytes arrive at any node of a flow, and nothing false is let in.
 *
 * An input is XORed onto a true packet, so that the fuzzer starts behind the parser's checks.
 */
#include <assert.h>
#include <stdlib.h>
#include <string.h>

#include "protocol.h"

enum { SRC = 80, DST = 81, LINK = 200, RELAYS = 2, NODES = RELAYS + 4, NOW_US = 5000, CHOICES = 4 };
static const uint8_t IDS[NODES] = {SRC, 3, 4, 6, 8, DST};
static const uint8_t PLAIN[72] = {
    0x60, [5] = 32, 17, 64, 0xFD, 0x53, 0, SRC, [23] = 1, 0xFD, 0x53, 0, DST, [39] = 1, 'h', 'i'};

static struct node *open_node(int place, uint32_t is_sealed) {
    struct route route = {
        1000000, 7, SRC, DST, 8, LINK, RELAYS, 0, is_sealed, {4, 6}, {{0}}, {{0}}, {1}};
    for (int leg = -1; leg <= RELAYS + 1; leg++) {
        uint8_t label[16] = {
            0xFD, 0x53, 0, IDS[leg + 2], 0, 1, leg < 0 ? 255 : 0, (uint8_t)leg, [11] = 7};
        memcpy(route.labels[leg + 1], label, 16);
        route.secrets[leg + 1][0] = (uint8_t)(leg + 2);
    }
    struct node *node = node_new(IDS[place]);
    node_join(node, &route);
    node_set_windows(node, 7, &(struct window){0, 1000000, {9000, 9000, 9000, 9000, 9000}}, 1);
    node_set_rules(node, DST, &(struct sending_rule){0, 1000000, 7, 4000, 70, 1814}, 1);
    return node;
}

/* Both buffers are exactly as large as promised, so that a step outside them is caught. */
static uint8_t *pass(int place, uint32_t is_sealed, uint8_t *packet, size_t bytes, uint32_t ifindex,
                     struct verdict *verdict) {
    struct node *node = open_node(place, is_sealed);
    uint8_t *out = malloc(bytes + MAX_GROWTH_BYTES);
    ipv4_is_cargo(out, ipv4_wrap(SRC, packet, bytes, out));
    ipv4_is_cargo(packet, bytes);
    node_pace(node, packet, bytes, NOW_US);
    node_handle(node, packet, bytes, ifindex, NOW_US + 10 * place, out, verdict);
    node_free(node);
    free(packet);
    return out;
}

int LLVMFuzzerTestOneInput(const uint8_t *input, size_t size) {
    if (size < CHOICES) return 0;
    int attacked = input[0] % NODES;
    uint32_t is_sealed = input[1] & 1, is_changed = 0;
    struct verdict verdict = {.out_bytes = sizeof PLAIN};
    uint8_t *packet = memcpy(malloc(sizeof PLAIN), PLAIN, sizeof PLAIN);
    for (int place = 0; place < NODES && verdict.out_bytes; place++) {
        size_t bytes = verdict.out_bytes, kept = bytes;
        if (place == attacked && input[1] & 2) bytes = (size_t)(input[2] % 8 << 8 | input[3]);
        uint8_t *arriving = calloc(bytes ? bytes : 1, 1);
        memcpy(arriving, packet, bytes < kept ? bytes : kept);
        for (size_t at = 0; place == attacked && at < bytes && at < size - CHOICES; at++)
            arriving[at] ^= input[CHOICES + at];
        if (place == attacked && input[1] & 4 && bytes >= IPV6_BYTES)
            arriving[4] = (uint8_t)((bytes - IPV6_BYTES) >> 8),
            arriving[5] = (uint8_t)(bytes - IPV6_BYTES);
        is_changed |= bytes != kept || memcmp(arriving, packet, bytes);
        free(packet);
        packet = pass(place, is_sealed, arriving, bytes, place ? LINK : AGENT_IFINDEX, &verdict);
        assert(verdict.out_bytes <= bytes + MAX_GROWTH_BYTES);
    }
    assert(is_changed || verdict.outcome == ACCEPTED);
    if (verdict.outcome == ACCEPTED && attacked) /* all but what no MAC covers is the source's */
        assert(verdict.out_bytes == sizeof PLAIN && packet[6] == PLAIN[6] &&
               !memcmp(packet + 8, PLAIN + 8, sizeof PLAIN - 8));
    free(packet);
    return 0;
}
