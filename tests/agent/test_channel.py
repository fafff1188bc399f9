import socket

import msgspec
import pytest

from starveri_agent import messages
from starveri_agent.channel import Channel
from starveri_agent.protocol.session import Route, SendingRule, Window

ROUTE = Route(7, 80, 81, (3, 4, 5), (4, 5), guards_downlink=True)
COMMANDS = [
    messages.Serve(3, None, True),
    messages.Sync(3, 1),
    messages.SetClock(3, -(2**40), True),
    messages.LearnKey(3, 4, bytes(range(32))),
    messages.Join(3, ROUTE, "opt", 130, 10**6, False, ((1, bytes(32)),)),
    messages.ForgetKey(3, 4),
    messages.SendPacket(3, bytes(40)),
    messages.SendUnreachable(3, bytes(40)),
    messages.Leave(3, 7),
    messages.SetLimits(3, 7, Window(2**33, 2**33 + 1, (1, 2**32 - 1))),
    messages.SetSendingRule(80, 81, SendingRule(0, 1, "no-route")),
    messages.SendProbe(3, (3, 4)),
]


@pytest.fixture
def sockets():
    near, far = socket.socketpair()
    with near, far:
        yield near, far


def test_every_command_arrives_as_it_was_sent_even_a_byte_at_a_time(sockets):
    assert {type(command) for command in COMMANDS} == set(messages.Command.__args__)
    assert ROUTE.labels  # what a route has cached is no part of the message
    sender, received = Channel(sockets[0], messages.Answer), []
    for command in COMMANDS:
        sender.queue(command)
        sender.flush()
    stream = sockets[1].recv(1 << 16)
    receiver = Channel(sockets[1], messages.Command)
    for at in range(len(stream)):
        sockets[0].send(stream[at : at + 1])
        received += receiver.receive()
    assert received == COMMANDS
    assert received[4].route.labels == ROUTE.labels


def test_a_peer_that_reads_nothing_never_blocks_the_sender(sockets):
    sender, receiver = Channel(sockets[0], messages.Answer), Channel(sockets[1], messages.Command)
    for command in 5000 * COMMANDS:
        sender.queue(command)
    sender.flush()
    assert sender.backlog_bytes > 0
    while not (received := receiver.receive()):
        sender.flush()
    assert received == 5000 * COMMANDS


@pytest.mark.parametrize("wrong", [messages.Leave(3, "seven"), messages.Serving(3, b"")])
def test_a_message_of_the_wrong_shape_or_direction_is_refused(sockets, wrong):
    sender = Channel(sockets[0], messages.Answer)
    sender.queue(wrong)
    sender.flush()
    with pytest.raises(msgspec.ValidationError):
        Channel(sockets[1], messages.Command).receive()
