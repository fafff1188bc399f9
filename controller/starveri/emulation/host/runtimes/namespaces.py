"""Nodes as network namespaces that have no name, and so vanish with the controller."""

import os
import re
import shutil
import socket
import subprocess
import sys
import tempfile
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path

from starveri.emulation import processes
from starveri.emulation.host.interface import NodeKind, NodeSpec
from starveri.emulation.host.kernel.stack import Stack
from starveri.emulation.host.runtimes import launcher
from starveri.emulation.host.runtimes.runtime import (
    CONFIG_NAME,
    DAEMON_FOLDER,
    LOCAL_NAMES,
    SYSCTLS,
    names_for,
)
from starveri.emulation.host.runtimes.tcp import NodeTcp
from starveri.errors import StarVeriError
from starveri_agent import namespace

# In a container /proc/sys is read-only. The host's, mounted elsewhere, serves any namespace.
_PROC = os.environ.get("STARVERI_HOST_PROC", "/proc")
_LOOKUP_WAYS = Path("/etc/nsswitch.conf")


def can_write_sysctls() -> bool:
    return os.access(f"{_PROC}/sys/net/ipv6/conf/default/hop_limit", os.W_OK)


def _write_sysctls(settings: dict[str, str]) -> None:
    # Finding a folder takes the kernel longer with every namespace, so each is found only once.
    with ExitStack() as opened:
        folders: dict[str, int] = {}
        for name, value in settings.items():
            _, family, *rest = name.split(".")
            if family not in folders:
                folders[family] = os.open(f"{_PROC}/sys/net/{family}", os.O_RDONLY)
                opened.callback(os.close, folders[family])
            setting = os.open("/".join(rest), os.O_WRONLY, dir_fd=folders[family])
            opened.callback(os.close, setting)
            os.write(setting, value.encode())


def _new_stack(spec: NodeSpec) -> Stack:
    stack = Stack(namespace.create())
    with stack.entered():
        _write_sysctls(SYSCTLS[spec.kind])
    return stack


class NamespaceRuntime:
    shares_agent = True
    python = sys.executable

    def __init__(self, say: Callable[[str], None]) -> None:
        self._agent: subprocess.Popen[bytes] | None = None
        self._connection: socket.socket | None = None
        self._with_tcp: set[Stack] = set()
        self._folder = Path(tempfile.mkdtemp(prefix="starveri-files-"))
        # Commands run in a process namespace led by this shell. It ends when our pipe closes,
        # however we end, and the kernel then kills them all, daemons included.
        keep = "sh", "-c", 'cat; rm -rf "$0"', str(self._folder)
        self._keeper = subprocess.Popen(
            ["unshare", "--pid", "--fork", "--kill-child", *keep],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            bufsize=0,
            start_new_session=True,
        )
        assert self._keeper.stdin and self._keeper.stdout
        self._keeper.stdin.write(b"?")
        if self._keeper.stdout.read(1) != b"?":
            self._folder.rmdir()
            raise StarVeriError("cannot make a process namespace. Run `starveri doctor`.")
        (self._folder / "scratch").mkdir()
        self.add_names(LOCAL_NAMES)
        # The host may ask a service of its own, over a socket that any namespace can reach.
        ways = _LOOKUP_WAYS.read_text(errors="replace") if _LOOKUP_WAYS.exists() else ""
        ways = re.sub(r"(?m)^\s*hosts\b.*", "", ways) + "\nhosts: files\n"
        (self._folder / _LOOKUP_WAYS.name).write_text(ways)
        for name in (*NodeKind, _LOOKUP_WAYS.name):
            (self._folder / name).chmod(0o644)
        self._tcp = NodeTcp(say)

    def start(self, specs: Sequence[NodeSpec]) -> Iterator[tuple[NodeSpec, Stack]]:
        # In a thread, so that the kernel makes namespaces on one core and links on another.
        pool = ThreadPoolExecutor(1)
        coming = deque(pool.submit(_new_stack, spec) for spec in specs)
        try:
            for spec in specs:
                stack = coming.popleft().result()
                if spec.kind is NodeKind.GROUND:
                    self._set_up_tcp(stack)
                yield spec, stack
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
        return self._connection

    def agent_pid(self, node: int) -> int:
        assert self._agent
        return self._agent.pid

    def command_prefix(self, node: int, stack: Stack) -> list[str]:
        self._set_up_tcp(stack)
        commands = f"/proc/{self._keeper.pid}/ns/pid_for_children"
        return [*self._tcp.prefix, "nsenter", f"--net={stack.path}", f"--pid={commands}", "--"]

    def program_prefix(self, spec: NodeSpec, stack: Stack) -> list[str]:
        words = [self.python, "-I", "-S", launcher.__file__, str(self._folder / "scratch")]
        words += launcher.NAMES, str(self._folder / spec.kind), "/etc/hosts"
        words += launcher.NAMES, str(self._folder / _LOOKUP_WAYS.name), str(_LOOKUP_WAYS)
        if (of_daemon := Path(self.config_path(spec.node)).parent).exists():
            words += launcher.WRITABLE, str(of_daemon), DAEMON_FOLDER
        for mount in spec.mounts:
            kind = launcher.WRITABLE if mount.writable else launcher.READ_ONLY
            words += kind, mount.source, mount.target
        return [*self.command_prefix(spec.node, stack), *words, "--"]

    def add_names(self, lines: str) -> None:
        for kind in NodeKind:
            with (self._folder / kind).open("a") as file:  # in place, as commands have it mounted
                file.write(names_for(kind, lines))

    def config_path(self, node: int) -> str:
        return str(self._folder / str(node) / CONFIG_NAME)

    def write_config(self, node: int, text: str) -> None:
        path = Path(self.config_path(node))
        path.parent.mkdir(exist_ok=True)
        path.with_suffix(".new").write_text(text)
        path.with_suffix(".new").replace(path)

    def close(self) -> None:
        assert self._keeper.stdin and self._keeper.stdout
        self._keeper.stdin.close()
        self._keeper.stdout.close()
        processes.reap(self._keeper)
        shutil.rmtree(self._folder, ignore_errors=True)  # in case the keeper was killed
        self._end_agent()
        self._tcp.close()

    def _set_up_tcp(self, stack: Stack) -> None:
        """A satellite's waits for its first command: all of 1,584 would take a second."""
        if stack not in self._with_tcp:
            with stack.entered():
                _write_sysctls(self._tcp.sysctls)
            self._with_tcp.add(stack)

    def _end_agent(self) -> None:
        if self._connection:
            self._connection.close()
        if self._agent:
            self._agent.kill()  # it has nothing to save, and may have hung
            self._agent.wait()
