"""Nodes as Docker containers, each with its own agent as its first process."""

import os
import secrets
import socket
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from functools import cache, partial

import docker

from starveri.emulation import processes
from starveri.emulation.host.interface import NodeKind, NodeSpec
from starveri.emulation.host.kernel.stack import Stack
from starveri.emulation.host.runtimes import image, janitor, whereabouts
from starveri.emulation.host.runtimes.engine import (
    ENGINE_ERRORS,
    NETWORK_LABEL,
    RUN_LABEL,
    remove_containers,
)
from starveri.emulation.host.runtimes.runtime import (
    CONFIG_NAME,
    DAEMON_FOLDER,
    LOCAL_NAMES,
    SYSCTLS,
    names_for,
)
from starveri.emulation.host.runtimes.tcp import NodeTcp
from starveri.errors import StarVeriError
from starveri_agent.channel import AGENT_SOCKET

PARALLEL_STARTS = 4
_AGENT_PATIENCE_S = 120
_MOST_CPU_SHARES = 262_144
_NAMESPACES = {"mount": "mnt", "uts": "uts", "net": "net", "pid": "pid"}
_GONE = FileNotFoundError, ProcessLookupError
_PATH_IN_IMAGE = "PATH=/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin"


class DockerRuntime:
    shares_agent = False
    python = "/opt/starveri/bin/python"

    def __init__(
        self,
        client: docker.DockerClient,
        base: str | None,
        network_name: str,
        say: Callable[[str], None],
    ) -> None:
        self._api = client.api
        info = client.info()
        self._security_options = whereabouts.security_options(info)
        self._cgroup_parent = whereabouts.cgroup_parent(info)
        self._engines_path = cache(partial(whereabouts.engines_path, client.api))
        self._base = base
        self._image_on = cache(partial(image.node_image, client, say=say))
        self._kinds: dict[int, NodeKind] = {}
        self._images: dict[int, str] = {}
        self._settings: dict[int, list[str]] = {}  # the image's, as arguments of `env`
        self._names = LOCAL_NAMES
        self._network_name = network_name
        self._run = secrets.token_hex(3)
        self._pids: dict[int, int] = {}
        self._container_ids: dict[int, str] = {}
        self._processes: dict[int, int] = {}  # descriptors, which unlike ids are never another's
        self._pool = ThreadPoolExecutor(PARALLEL_STARTS)
        self._tcp = NodeTcp(say)
        self._to_janitor, theirs = socket.socketpair()
        with theirs:
            self._janitor = processes.start_module(
                janitor.__name__, theirs.fileno(), extra=[self._run]
            )

    def start(self, specs: Sequence[NodeSpec]) -> Iterator[tuple[NodeSpec, Stack]]:
        self._images |= {spec.node: self._image_on(spec.image or self._base) for spec in specs}
        started = self._pool.map(self._run_container, specs)
        for spec, (pid, container_id) in zip(specs, started, strict=True):
            try:
                self._hold(spec, pid, container_id)
                self._write_names(spec.node)
                yield spec, Stack(os.open("ns/net", os.O_RDONLY, dir_fd=self._processes[spec.node]))
            except _GONE:
                raise self._agent_is_gone(spec.node) from None

    def _hold(self, spec: NodeSpec, pid: int, container_id: str) -> None:
        try:
            process = whereabouts.open_process(pid, container_id)
        except StarVeriError:
            if self._api.containers(quiet=True, filters={"id": container_id}):
                raise
            raise self._agent_is_gone(spec.node) from None
        if spec.node in self._processes:  # in place, as other threads may be using the number
            os.dup2(process, self._processes[spec.node], inheritable=False)
            os.close(process)
        self._kinds[spec.node] = spec.kind
        self._processes.setdefault(spec.node, process)
        self._pids[spec.node], self._container_ids[spec.node] = pid, container_id

    def _run_container(self, spec: NodeSpec) -> tuple[int, str]:
        role = f"{spec.kind}-{spec.node}"
        # A container that is being replaced may still hold its name.
        again = f"-{secrets.token_hex(2)}" if spec.node in self._pids else ""
        settings = self._api.create_host_config(
            auto_remove=True,
            network_mode="none",
            cap_drop=["ALL"],
            cap_add=["NET_ADMIN", "NET_RAW"],
            security_opt=self._security_options,
            sysctls=SYSCTLS[spec.kind] | self._tcp.sysctls,
            cgroup_parent=self._cgroup_parent,
            # At the top, so many shares would stop the host's other work while Python starts.
            cpu_shares=None if self._cgroup_parent else _MOST_CPU_SHARES,
            log_config={"type": "none"},
            mounts=[
                docker.types.Mount(
                    mount.target, self._engines_path(mount.source), "bind", not mount.writable
                )
                for mount in spec.mounts
            ],
        )
        try:
            container = self._api.create_container(
                self._images[spec.node],
                entrypoint=[self.python, "-P", "-m", "starveri_agent"],
                name=f"starveri-{self._network_name}-{self._run}-{role}{again}",
                hostname=role,
                labels={NETWORK_LABEL: self._network_name, RUN_LABEL: self._run},
                network_disabled=True,
                host_config=settings,
            )
            self._api.start(container)
            found = self._api.inspect_container(container)
            folder = f"--chdir={found['Config']['WorkingDir'] or '/'}"
            self._settings[spec.node] = [folder, _PATH_IN_IMAGE, *(found["Config"]["Env"] or [])]
            return int(found["State"]["Pid"]), found["Id"]
        except ENGINE_ERRORS as error:
            raise StarVeriError(f"Docker could not start {role}: {error}") from None

    def connect_agent(self, node: int, stack: Stack) -> socket.socket:
        with stack.entered():
            connection = socket.socket(socket.AF_UNIX)
        deadline_s = time.monotonic() + _AGENT_PATIENCE_S
        while connection.connect_ex(AGENT_SOCKET):
            if time.monotonic() > deadline_s or not _is_running(self._pids[node]):
                connection.close()
                raise self._agent_is_gone(node)
            time.sleep(0.02)
        self._raise_priority(node)
        return connection

    def _raise_priority(self, node: int) -> None:
        processes.raise_priority(self._pids[node])
        if self._cgroup_parent:
            try:
                self._api.update_container(self._container_ids[node], cpu_shares=_MOST_CPU_SHARES)
            except ENGINE_ERRORS as error:
                raise StarVeriError(
                    f"Docker could not give node {node} its share of the processors: {error}"
                ) from None

    def _agent_is_gone(self, node: int) -> StarVeriError:
        return StarVeriError(
            f"the agent of node {node} did not start. To see why, run:"
            f" docker run --rm {self._images[node]} {self.python} -m starveri_agent"
        )

    def agent_pid(self, node: int) -> int:
        return self._pids[node]

    def command_prefix(self, node: int, stack: Stack) -> list[str]:
        # `docker exec` takes a tenth of a second, and needs Docker's own command.
        held = f"/proc/{os.getpid()}/fd/{self._processes[node]}/ns"
        spaces = [f"--{option}={held}/{name}" for option, name in _NAMESPACES.items()]
        return [*self._tcp.prefix, "nsenter", *spaces, "/usr/bin/env", _PATH_IN_IMAGE]

    def program_prefix(self, spec: NodeSpec, stack: Stack) -> list[str]:
        return [*self.command_prefix(spec.node, stack)[:-1], *self._settings[spec.node]]

    def add_names(self, lines: str) -> None:
        self._names += lines
        for node in list(self._pids):
            with suppress(*_GONE):  # it has stopped, and its successor gets them all
                self._write_names(node)

    def config_path(self, node: int) -> str:
        return f"{DAEMON_FOLDER}/{CONFIG_NAME}"

    def write_config(self, node: int, text: str) -> None:
        with suppress(*_GONE), self._folder_on(node, DAEMON_FOLDER) as folder:
            _write(folder, f"{CONFIG_NAME}.new", text)
            os.rename(f"{CONFIG_NAME}.new", CONFIG_NAME, src_dir_fd=folder, dst_dir_fd=folder)

    def _write_names(self, node: int) -> None:
        with self._folder_on(node, "/etc") as folder:
            _write(folder, "hosts", names_for(self._kinds[node], self._names))

    @contextmanager
    def _folder_on(self, node: int, path: str) -> Iterator[int]:
        """Follows no symbolic link, as one in the container would lead to the host's files."""
        folder = os.open("root", os.O_DIRECTORY, dir_fd=self._processes[node])
        try:
            for name in path.split("/")[1:]:
                with suppress(FileExistsError):
                    os.mkdir(name, dir_fd=folder)
                above = folder
                folder = os.open(name, os.O_DIRECTORY | os.O_NOFOLLOW, dir_fd=above)
                os.close(above)
            yield folder
        except _GONE:
            raise
        except OSError as error:
            raise StarVeriError(f"cannot write to {path} on node {node}: {error}") from None
        finally:
            os.close(folder)

    def close(self) -> None:
        self._pool.shutdown(cancel_futures=True)
        try:
            remove_containers(self._api, f"{RUN_LABEL}={self._run}")
            self._to_janitor.send(janitor.ALL_CLEAN)
        finally:
            self._to_janitor.close()
            processes.reap(self._janitor)
            self._tcp.close()
            while self._processes:
                os.close(self._processes.popitem()[1])


def _write(folder: int, name: str, text: str) -> None:
    """In place, since Docker may have mounted it, and never through an empty file."""
    descriptor = os.open(name, os.O_WRONLY | os.O_CREAT | os.O_NOFOLLOW, 0o644, dir_fd=folder)
    with os.fdopen(descriptor, "w") as file:
        file.write(text)
        file.truncate()


def _is_running(pid: int) -> bool:
    try:
        os.kill(pid, 0)
    except ProcessLookupError:
        return False
    return True
