"""The hand-written part of netlink, against pyroute2."""

import random
import string

import pytest
from pyroute2.netlink import NLM_F_REQUEST, rtnl
from pyroute2.netlink.nfnetlink.nftsocket import nft_rule_msg
from pyroute2.netlink.rtnl.rtmsg import rtmsg

from starveri.emulation.host.kernel import firewall, routing, traffic_control
from starveri.emulation.host.links import netem_queues

RULE = firewall.arrived_on(1) + firewall.bound_for(bytes(6)) + firewall.set_priority(2)
FORM = {"form": tuple(part[:2] for part in RULE + firewall.enqueue(2))}


def number(draw):
    return draw.choice([0, 1, 2**31 - 1, draw.getrandbits(31)])


def name(draw):
    return "".join(draw.choices(string.ascii_letters + "-", k=draw.randint(1, 15)))


def data(*lengths):
    return lambda draw: draw.randbytes(draw.choice(lengths))


ENCODERS = {
    routing.new_veth: (number, number, name, name, number, number),
    routing.link_up: (number,),
    routing.link_query: (number,),
    routing.delete_link: (number,),
    routing.new_address: (data(16),),
    routing.new_link_local_address: (data(16), number),
    routing.new_ipv4_address: (data(4),),
    routing._route: (data(0, 2, 4, 16), number, number, number),
    routing._arrival_rule: (data(16), name, number),
    routing._mark_rule: (number, number),
    traffic_control.new_hooks: (number,),
    traffic_control.new_program: (number, number, number),
    traffic_control._policer_filter: (number, number, data(56), data(8)),
    traffic_control._policer_change: (data(56), data(8)),
    netem_queues._netem: (number, number, number, data(8), data(8), data(0, 8), data(0, 16)),
    netem_queues._tbf: (number, data(12), data(8), number),
    netem_queues._plain: (number, data(8, 20)),
    firewall._new_egress_chain: (name,),
    firewall._new_log_rule: (name, data(2)),
    firewall._new_rule: (
        name,
        data(0),
        data(4),
        data(0),
        data(2, 6, 16),
        data(4),
        data(0),
        data(0),
    ),
}


def test_no_templated_encoder_is_left_out():
    values = [
        value
        for module in (routing, firewall, netem_queues, traffic_control)
        for value in vars(module).values()
    ]
    assert {v for v in values if getattr(v, "__code__", 0) is routing.link_up.__code__} == {
        *ENCODERS
    }


@pytest.mark.parametrize("encode", ENCODERS, ids=lambda encode: encode.__name__)
def test_a_filled_in_template_has_the_bytes_that_pyroute2_makes(encode):
    draw, keywords = random.Random(0), FORM if encode is firewall._new_rule else {}
    for _ in range(60):
        arguments = [argument(draw) for argument in ENCODERS[encode]]
        assert encode(*arguments, **keywords) == encode.__wrapped__(*arguments, **keywords)


def test_a_deletion_names_the_route_that_was_added():
    addition = routing.route(b"\xfd\x53\0\7", 130, 5)
    added, deleted = rtmsg(addition), rtmsg(routing.deletion_of(addition))
    added.decode()
    deleted.decode()
    assert (deleted["header"]["type"], deleted["header"]["flags"]) == (
        rtnl.RTM_DELROUTE,
        NLM_F_REQUEST,
    )
    assert deleted.dump()["attrs"] == added.dump()["attrs"]
    assert deleted.get_attr("RTA_DST") == "fd53:7::"


def test_counters_are_read_as_pyroute2_wrote_them():
    def listed(packets):
        counter = {"attrs": [("NFTA_COUNTER_BYTES", 99), ("NFTA_COUNTER_PACKETS", packets)]}
        rule = nft_rule_msg()
        expression = {"attrs": [("NFTA_EXPR_NAME", "counter"), ("NFTA_EXPR_DATA", counter)]}
        rule["attrs"] = [("NFTA_RULE_CHAIN", "odd"), ("NFTA_RULE_EXPRESSIONS", [expression])]
        rule.encode()
        return bytes(rule.data)[16:]

    class Listing:
        def dump(self, doing, request):
            return [listed(3), listed(2**40)]

    assert firewall.dropped_packets(Listing(), "odd") == 2**40 + 3
