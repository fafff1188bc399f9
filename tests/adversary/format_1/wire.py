"""The first release's rules, which have two known holes. The search must find both.

`option.py` and `starveri.py` beside this are that release's, less what is not used here.
"""

import math
from dataclasses import replace

from starveri.adversary.wire import PING
from starveri.planning.detours import least_detour_delay_ms
from starveri.planning.legs import Leg, legs_of
from starveri_agent.protocol import ipv6
from starveri_agent.protocol.keys import MacKey
from starveri_agent.protocol.session import Route, Session, Window
from starveri_agent.protocol.verdict import RejectedError
from tests.adversary.format_1 import option, starveri

MAX_AGE_US = 1_000_000


def with_old_limits(snapshot, plan):
    """Priced from the first satellite, over the links between satellites."""

    def threshold_ms(a, b, delay_ms):
        detour_ms = least_detour_delay_ms(snapshot, a, b) * (1 - snapshot.link_drift_fraction)
        guard_ms = snapshot.access_drift_ms + 0.005
        return detour_ms - delay_ms - guard_ms if math.isfinite(detour_ms) else None

    last = plan.path[-1]
    return replace(
        plan,
        segments=tuple(
            replace(s, threshold_ms=threshold_ms(s.path[0], s.path[-1], s.delay_ms))
            for s in plan.segments
        ),
        dst_link=replace(plan.dst_link, threshold_ms=threshold_ms(last, last, 0)),
    )


class OldWire:
    def __init__(self, shape):
        stops = tuple(range(1, shape.leg_count))
        keys = {stamp: MacKey(bytes([stamp]) * 32) for stamp in range(shape.leg_count)}
        self.session = Session(Route(1, 100, 101, stops, stops), keys, MAX_AGE_US)
        self.way_down, self.now_us = len(stops), 0

    @staticmethod
    def legs(plan):
        uplink, first, *later = legs_of(plan)
        nodes, delay_ms = (plan.flow.src, *first.nodes), uplink.delay_ms + first.delay_ms
        return [Leg(0, nodes, delay_ms, first.threshold_ms), *later]

    def send(self, limits_us):
        self.now_us += 10 * MAX_AGE_US
        self.session.add_window(Window(self.now_us, self.now_us + 1, limits_us), self.now_us)
        return starveri.stamp_at_source(PING, self.session, self.now_us), self.now_us

    def arrive(self, leg, packet, at_us, by_planned_link):
        packet = ipv6.readdressed(packet, self.session.route.labels[leg])
        try:
            if leg < self.way_down:
                return starveri.stamp_at_stop(packet, self.session, leg, at_us)
            if by_planned_link:
                return starveri.check_at_destination(packet, self.session, at_us)
        except RejectedError:
            pass
        return None

    def last_satellite_forwards_down(self):
        return True

    def time_offset(self, leg):
        return option.stamp_offset(leg, self.way_down - 1)
