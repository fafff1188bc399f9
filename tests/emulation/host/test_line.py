"""What is the delay line's own: its copies of frames, its limits, and its lateness."""

import errno
import os
import signal
import socket
import time
from contextlib import contextmanager

import pytest

from starveri.emulation.host.kernel import firewall
from starveri.emulation.host.kernel.netlink import KernelError
from tests.emulation.host.channels import DELAY_MS, FRAMES, PLAIN, frames, received, wires
from tests.emulation.watching import eventually

pytestmark = pytest.mark.live


@pytest.fixture
def new_wire():
    with wires("delay-line") as new_wire:
        yield new_wire


@contextmanager
def stopped(wire):
    line = wire.veths.delay._process.pid
    os.kill(line, signal.SIGSTOP)
    try:
        yield
    finally:
        os.kill(line, signal.SIGCONT)


def test_packets_on_a_link_outlive_the_removal_of_their_node_s_other_link(new_wire):
    kept = new_wire(PLAIN, delay_ms=700)
    other = new_wire(PLAIN, from_node=kept.ends[0])
    sender, receiver = kept.udp()
    for _ in range(5):
        sender.send(b"x")
    probe, echo = other.udp()  # the line reads a node's packets in order
    probe.send(b"y")
    echo.recv(9)
    kept.veths.remove(other.ends)
    assert received(receiver, 5, quiet_s=0.01) == [b"x"] * 5


def test_a_link_that_is_made_again_carries_each_frame_once(new_wire):
    wire = new_wire(PLAIN)
    wire.veths.remove(wire.ends)
    wire.set(PLAIN)
    arrived = frames(wire, len(FRAMES))
    assert [name for name, _ in arrived] == [*FRAMES]
    assert min(ms for _, ms in arrived) >= DELAY_MS


def test_a_kernel_that_cannot_copy_frames_drops_and_counts_them(new_wire, monkeypatch):
    def refuse(*arguments):
        raise KernelError("set firewall rules", errno.EOPNOTSUPP)

    monkeypatch.setattr(firewall, "install_log_chain", refuse)
    wire = new_wire(PLAIN)
    raw = wire.socket(0, socket.SOCK_RAW, socket.AF_PACKET)
    for kind in FRAMES.values():
        with pytest.raises(OSError, match="No buffer space"):
            raw.sendto(bytes(12) + bytes.fromhex(kind) + bytes(50), (wire.names[0], 0))
    assert wire.veths.delay.health()["unsupported_frames"] == len(FRAMES)
    (sender, receiver), sent_s = wire.udp(), time.monotonic()
    sender.send(b"x")
    assert receiver.recv(9) == b"x" and time.monotonic() - sent_s >= DELAY_MS / 1000
    assert wire.veths.sent(*wire.ends)[0] == 1
    wire.veths.remove(wire.ends)
    assert wire.veths.delay.health()["unsupported_frames"] == len(FRAMES)


def test_frames_that_find_the_line_full_are_counted(new_wire):
    wire, count = new_wire(PLAIN), 12_000
    raw, health = wire.socket(0, socket.SOCK_RAW, socket.AF_PACKET), wire.veths.delay.health
    with stopped(wire):
        for _ in range(count):
            raw.sendto(bytes(12) + b"\x88\x47" + bytes(1700), (wire.names[0], 0))
    eventually(lambda: health()["crossings"] + health()["overflow_drops"] == count)
    assert 0 < health()["overflow_drops"] == count - wire.veths.sent(*wire.ends)[0]


def test_a_late_release_is_told_for_its_own_direction(new_wire):
    wire = new_wire(PLAIN, delay_ms=1000)
    (sender, receiver), line = wire.udp(), wire.veths.delay
    veth = wire.veths._veth(wire.veths._links[wire.ends])
    for _ in range(3):  # the host may stall for so long that the line is not stopped in time
        sender.send(b"x")
        time.sleep(0.5)
        with stopped(wire):
            time.sleep(1.3)
        receiver.recv(9)
        time.sleep(0.1)
        if (lateness_ms := line.lateness_ms(veth, 0)) >= 290:
            break
    assert lateness_ms >= 290 and line.lateness_ms(veth, 1) == 0
