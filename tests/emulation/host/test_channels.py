"""What single links do with traces, outages and odd frames. netem's guest gets the same checks."""

import math
from statistics import median
from unittest import mock

import pytest

from starveri.emulation.host.links.ebpf import links as ebpf
from tests.emulation.host import channels
from tests.emulation.host.channels import DELAY_MS, OPPORTUNITIES, OUTAGE_MS

ROUNDING_MS = 0.02


def waits_ms(stream, was_sent=lambda ms: True):
    """Beyond the link's own delay, of those that arrived."""
    times_ms = ((stream["sent_us"][n] / 1000, us / 1000) for n, us in stream["arrived_us"])
    return [arrived - sent - DELAY_MS for sent, arrived in times_ms if was_sent(sent)]


def lost_share(stream, was_sent=lambda ms: True):
    sent = sum(was_sent(us / 1000) for us in stream["sent_us"])
    return 1 - len(waits_ms(stream, was_sent)) / sent


class Checks:
    """They hold however the host stalls, unless that is for much of the time."""

    def test_no_packet_comes_early(self, observed):
        for name in ("delay", "outage", "bursts", "bandwidth", "most wait"):
            assert min(waits_ms(observed[name])) > -ROUNDING_MS

    def test_a_delay_trace_holds_for_its_own_direction(self, observed):
        def in_second(parity):
            return lambda ms: ms // 1000 % 2 == parity

        extra_ms = channels.EXTRA_MS
        assert min(waits_ms(observed["delay"], in_second(0))) < extra_ms / 2
        assert median(waits_ms(observed["delay"], in_second(1))) > extra_ms - ROUNDING_MS
        assert min(waits_ms(observed["outage"], in_second(1))) < extra_ms / 2

    def test_an_outage_loses_what_enters_its_own_direction_meanwhile(self, observed):
        def is_within(ms):
            return OUTAGE_MS[0] <= ms < OUTAGE_MS[1]

        assert lost_share(observed["outage"], is_within) > 0.5
        assert lost_share(observed["outage"], lambda ms: not is_within(ms)) < 0.3
        assert lost_share(observed["delay"], is_within) < 0.3

    def test_bursts_of_loss_go_on_while_the_delay_changes_between_any_two_packets(self, observed):
        loss, count = channels.LOSS_PERCENT / 100, len(observed["bursts"]["sent_us"])
        memory = 1 - 1 / channels.BURST_PACKETS / (1 - loss)  # the chain's second eigenvalue
        sigma = math.sqrt(loss * (1 - loss) / count * (1 + memory) / (1 - memory))
        assert 0 < lost_share(observed["bursts"]) < loss + 6 * sigma  # the upper tail is the longer
        assert lost_share(observed["bursts"]) > loss - 5 * sigma

    def test_a_link_never_gets_ahead_of_its_bandwidth_trace(self, observed):
        arrivals_us = [us for _, us in observed["bandwidth"]["arrived_us"]]
        for second in range(1, len(OPPORTUNITIES) + 1):
            before_zero = 30  # the stream starts 0.1 s before it
            most = sum(OPPORTUNITIES[:second]) + before_zero
            assert sum(us < second * 10**6 for us in arrivals_us) <= most
        assert len(arrivals_us) > sum(OPPORTUNITIES) / 2

    def test_a_packet_that_would_wait_too_long_for_the_trace_is_dropped(self, observed):
        def is_last_second(ms):
            return 3000 < ms < 4000

        # The buffer alone would hold a packet for over a second there.
        assert min(waits_ms(observed["most wait"], lambda ms: ms > 3300)) < 400
        assert lost_share(observed["most wait"], is_last_second) > 0.5

    def test_any_frame_arrives_once_and_after_the_delay(self, observed):
        assert [name for name, _ in observed["frames"]] == [*channels.FRAMES]
        assert min(ms for _, ms in observed["frames"]) > DELAY_MS - ROUNDING_MS

    def test_no_frame_crosses_a_failed_link(self, observed):
        assert observed["frames, failed"] == []

    @pytest.mark.parametrize("family", ["AF_INET6", "AF_INET"])
    def test_fragments_and_segments_arrive_in_order_with_their_checksums(self, observed, family):
        assert observed["large"][family] == [1, 5000, 700, 1000, 1000, 500]

    def test_loss_is_drawn_for_each_packet_of_a_burst(self, observed):
        arrived = observed["segments, lossy"]
        assert abs(sum(arrived) - 150) <= 50  # nearly six deviations
        assert sum(0 < count < channels.SEGMENTS for count in arrived) >= 20

    def test_of_a_burst_that_is_larger_than_the_buffer_what_fits_arrives(self, observed):
        assert observed["segments, small buffer"][0] >= 5
        assert observed["tcp"] == 40_000

    def test_a_sender_gets_no_error_and_is_not_charged_for_what_is_on_the_link(self, observed):
        assert observed["felt"] == {"errors": [], "charged_bytes": 0}


@pytest.fixture(scope="module", params=["ebpf", "ebpf without the core", "delay-line"])
def observed(request):
    with mock.patch.object(ebpf, "has_core", lambda: request.param == "ebpf"):
        return channels.observe(request.param.split()[0])


@pytest.mark.live
@pytest.mark.alone
class TestOnThisKernel(Checks):
    pass
