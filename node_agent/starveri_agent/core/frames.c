#include "frames.h"

#include <netinet/in.h>
#include <string.h>
#include <sys/param.h>

#include "links.h"

enum { IPV4_TYPE = 0x0800, IPV6_TYPE = 0x86DD, UDP_BYTES = 8, TCP_BYTES = 20 };

/* The innermost IP header, and what follows it and its extensions. */
struct layers {
    size_t ip_at, transport_at;
    int protocol; /* -1 if the frame has none */
};

static size_t get16(const uint8_t *at) { return (size_t)at[0] << 8 | at[1]; }

static void put16(uint8_t *at, size_t value) { at[0] = (uint8_t)(value >> 8), at[1] = (uint8_t)value; }

/* The internet checksum's sum, of a start value and some bytes. */
static size_t sum(size_t total, const uint8_t *at, size_t bytes) {
    for (size_t n = 0; n + 1 < bytes; n += 2) total += get16(at + n);
    if (bytes % 2) total += (size_t)at[bytes - 1] << 8;
    while (total >> 16) total = (total & 0xFFFF) + (total >> 16);
    return total;
}

static struct layers find_layers(const uint8_t *frame, size_t bytes) {
    size_t type = bytes < ETHERNET_BYTES ? 0 : get16(frame + 12), at = ETHERNET_BYTES, ip_at = at;
    int next = type == IPV6_TYPE ? IPPROTO_IPV6 : type == IPV4_TYPE ? IPPROTO_IPIP : -1;
    while (at + UDP_BYTES <= bytes) {
        const uint8_t *header = frame + at;
        if (next == IPPROTO_UDP || (next == IPPROTO_TCP && at + TCP_BYTES <= bytes))
            return (struct layers){ip_at, at, next};
        if (next == IPPROTO_IPV6)
            ip_at = at, next = header[6], at += 40;
        else if (next == IPPROTO_IPIP && at + 20 <= bytes && (header[0] & 15) >= 5)
            ip_at = at, next = header[9], at += 4u * (header[0] & 15u);
        else if (next == IPPROTO_HOPOPTS || next == IPPROTO_ROUTING || next == IPPROTO_DSTOPTS)
            next = header[0], at += 8u * (header[1] + 1u);
        else
            break;
    }
    return (struct layers){.protocol = -1};
}

/* What the kernel leaves in a UDP checksum that it has only begun. */
static size_t pseudo_sum(const uint8_t *frame, size_t bytes, struct layers l) {
    const uint8_t *ip = frame + l.ip_at;
    size_t start = IPPROTO_UDP + bytes - l.transport_at;
    return ip[0] >> 4 == 6 && l.transport_at - l.ip_at >= 40 ? sum(start, ip + 8, 32)
                                                             : sum(start, ip + 12, 8);
}

int frame_finish_checksum(uint8_t *frame, size_t bytes) {
    struct layers l = find_layers(frame, bytes);
    if (l.protocol < 0) return 0;
    uint8_t *transport = frame + l.transport_at;
    uint8_t *field = transport + (l.protocol == IPPROTO_UDP ? 6 : 16);
    /* Else it is a tunnel, and the checksum that is lacking lies inside. */
    if (l.protocol == IPPROTO_UDP && get16(field) != pseudo_sum(frame, bytes, l)) return 0;
    size_t checksum = 0xFFFF - sum(0, transport, bytes - l.transport_at);
    put16(field, checksum ? checksum : 0xFFFF);
    return 1;
}

size_t frame_segment(const uint8_t *frame, size_t bytes, size_t segment_bytes, size_t index,
                     uint8_t *out) {
    struct layers l = find_layers(frame, bytes);
    size_t headers_bytes = l.transport_at + UDP_BYTES, at = headers_bytes + index * segment_bytes;
    if (l.protocol != IPPROTO_UDP || l.ip_at != ETHERNET_BYTES || !segment_bytes || at >= bytes)
        return 0;
    size_t size = headers_bytes + MIN(segment_bytes, bytes - at);
    uint8_t *ip = out + ETHERNET_BYTES;
    memcpy(out, frame, headers_bytes);
    memcpy(out + headers_bytes, frame + at, size - headers_bytes);
    if (get16(frame + 12) == IPV6_TYPE) {
        put16(ip + 4, size - ETHERNET_BYTES - 40);
    } else {
        put16(ip + 2, size - ETHERNET_BYTES);
        put16(ip + 4, get16(ip + 4) + index);
        put16(ip + 10, 0);
        put16(ip + 10, 0xFFFF - sum(0, ip, 4u * (ip[0] & 15u)));
    }
    put16(out + l.transport_at + 4, size - l.transport_at);
    put16(out + l.transport_at + 6, pseudo_sum(out, size, l));
    frame_finish_checksum(out, size);
    return size;
}
