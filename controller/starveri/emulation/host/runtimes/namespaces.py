"""Nodes as network namespaces that have no name, and so vanish with the controller."""

import os
import socket
import subprocess
from collections import deque
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor

from starveri.emulation import processes
from starveri.emulation.host.interface import NodeSpec
from starveri.emulation.host.kernel.stack import Stack
from starveri.emulation.host.runtimes.runtime import SYSCTLS
from starveri.errors import StarVeriError
from starveri_agent import namespace


def _write_sysctls(settings: dict[str, str]) -> None:
    # Finding this folder takes the kernel longer with every namespace, so it is found only once.
    folder = os.open("/proc/sys/net/ipv6", os.O_RDONLY)
    try:
        for name, value in settings.items():
            path = name.replace(".", "/").replace("net/ipv6/", "").replace("net/", "../")
            setting = os.open(path, os.O_WRONLY, dir_fd=folder)
            os.write(setting, value.encode())
            os.close(setting)
    finally:
        os.close(folder)


def _new_stack(spec: NodeSpec) -> Stack:
    stack = Stack(namespace.create())
    with stack.entered():
        _write_sysctls(SYSCTLS[spec.kind])
    return stack


class NamespaceRuntime:
    shares_agent = True

    def __init__(self) -> None:
        self._agent: subprocess.Popen[bytes] | None = None
        self._connection: socket.socket | None = None
        # Commands run in a process namespace led by this `cat`. It ends when our pipe closes,
        # however we end, and the kernel then kills them all, daemons included.
        self._keeper = subprocess.Popen(
            ["unshare", "--pid", "--fork", "--kill-child", "cat"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            bufsize=0,
            start_new_session=True,
        )
        assert self._keeper.stdin and self._keeper.stdout
        self._keeper.stdin.write(b"?")
        if self._keeper.stdout.read(1) != b"?":
            raise StarVeriError("cannot make a process namespace. Run `starveri doctor`.")

    def start(self, specs: Sequence[NodeSpec]) -> Iterator[tuple[NodeSpec, Stack]]:
        # In a thread, so that the kernel makes namespaces on one core and links on another.
        pool = ThreadPoolExecutor(1)
        coming = deque(pool.submit(_new_stack, spec) for spec in specs)
        try:
            for spec in specs:
                yield spec, coming.popleft().result()
        finally:
            pool.shutdown(cancel_futures=True)
            for unused in coming:
                if not unused.cancelled() and not unused.exception():
                    unused.result().close()

    def connect_agent(self, node: int, stack: Stack) -> socket.socket:
        self._end_agent()
        self._connection, theirs = socket.socketpair()
        with theirs:
            self._agent = processes.start_module("starveri_agent", theirs.fileno())
        processes.raise_priority(self._agent.pid)
        return self._connection

    def agent_pid(self, node: int) -> int:
        assert self._agent
        return self._agent.pid

    def command_prefix(self, node: int, stack: Stack) -> list[str]:
        commands = f"/proc/{self._keeper.pid}/ns/pid_for_children"
        return ["nsenter", f"--net={stack.path}", f"--pid={commands}", "--"]

    def close(self) -> None:
        assert self._keeper.stdin and self._keeper.stdout
        self._keeper.stdin.close()
        self._keeper.stdout.close()
        processes.reap(self._keeper)
        self._end_agent()

    def _end_agent(self) -> None:
        if self._connection:
            self._connection.close()
        if self._agent:
            self._agent.kill()  # it has nothing to save, and may have hung
            self._agent.wait()
