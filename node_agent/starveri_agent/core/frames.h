/* What a network card would have done to a frame. `links/ebpf/frames.py` is the reference. */
#pragma once

#include <stddef.h>
#include <stdint.h>

/* Completes a TCP or UDP checksum that the kernel has only begun. Returns 0 if it finds none. */
int frame_finish_checksum(uint8_t *frame, size_t bytes);

/* Writes one datagram of a burst (UDP_SEGMENT) to `out`, which has room for `bytes`, and returns
 * its size. That is 0 past the last one, and for a frame of another kind. */
size_t frame_segment(const uint8_t *frame, size_t bytes, size_t segment_bytes, size_t index,
                     uint8_t *out);
