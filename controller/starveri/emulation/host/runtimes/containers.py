"""Nodes as Docker containers, each with its own agent as its first process."""

import os
import secrets
import socket
import time
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor

import docker

from starveri.emulation import processes
from starveri.emulation.host.interface import NodeSpec
from starveri.emulation.host.kernel.stack import Stack
from starveri.emulation.host.runtimes import janitor
from starveri.emulation.host.runtimes.engine import (
    ENGINE_ERRORS,
    NETWORK_LABEL,
    RUN_LABEL,
    remove_containers,
)
from starveri.emulation.host.runtimes.runtime import SYSCTLS
from starveri.errors import StarVeriError
from starveri_agent.channel import AGENT_SOCKET

PARALLEL_STARTS = 4
_AGENT_PATIENCE_S = 120
_MOST_CPU_SHARES = 262_144
_PATH_IN_IMAGE = "PATH=/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin"


class DockerRuntime:
    shares_agent = False

    def __init__(self, client: docker.DockerClient, image: str, network_name: str) -> None:
        self._api = client.api
        self._image = image
        self._network_name = network_name
        self._run = secrets.token_hex(3)
        self._pids: dict[int, int] = {}
        self._pool = ThreadPoolExecutor(PARALLEL_STARTS)
        self._to_janitor, theirs = socket.socketpair()
        with theirs:
            self._janitor = processes.start_module(
                janitor.__name__, theirs.fileno(), extra=[self._run]
            )

    def start(self, specs: Sequence[NodeSpec]) -> Iterator[tuple[NodeSpec, Stack]]:
        for spec, pid in zip(specs, self._pool.map(self._run_container, specs), strict=True):
            self._pids[spec.node] = pid
            try:
                yield spec, Stack(os.open(f"/proc/{pid}/ns/net", os.O_RDONLY))
            except FileNotFoundError:
                raise self._agent_is_gone(spec.node) from None

    def _run_container(self, spec: NodeSpec) -> int:
        role = f"{spec.kind}-{spec.node}"
        # A container that is being replaced may still hold its name.
        again = f"-{secrets.token_hex(2)}" if spec.node in self._pids else ""
        settings = self._api.create_host_config(
            auto_remove=True,
            network_mode="none",
            cap_drop=["ALL"],
            cap_add=["NET_ADMIN", "NET_RAW"],
            security_opt=["no-new-privileges"],
            sysctls=SYSCTLS[spec.kind],
            cpu_shares=_MOST_CPU_SHARES,
            log_config={"type": "none"},
        )
        try:
            container = self._api.create_container(
                self._image,
                entrypoint=["/opt/starveri/bin/python", "-P", "-m", "starveri_agent"],
                name=f"starveri-{self._network_name}-{self._run}-{role}{again}",
                hostname=role,
                labels={NETWORK_LABEL: self._network_name, RUN_LABEL: self._run},
                network_disabled=True,
                host_config=settings,
            )
            self._api.start(container)
            return int(self._api.inspect_container(container)["State"]["Pid"])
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
        processes.raise_priority(self._pids[node])
        return connection

    def _agent_is_gone(self, node: int) -> StarVeriError:
        return StarVeriError(
            f"the agent of node {node} did not start. To see why, run:"
            f" docker run --rm {self._image} /opt/starveri/bin/python -m starveri_agent"
        )

    def agent_pid(self, node: int) -> int:
        return self._pids[node]

    def command_prefix(self, node: int, stack: Stack) -> list[str]:
        # `docker exec` takes a tenth of a second, and needs Docker's own command.
        spaces = ["--mount", "--uts", "--net", "--pid"]
        return ["nsenter", f"--target={self._pids[node]}", *spaces, "/usr/bin/env", _PATH_IN_IMAGE]

    def close(self) -> None:
        self._pool.shutdown(cancel_futures=True)
        try:
            remove_containers(self._api, f"{RUN_LABEL}={self._run}")
            self._to_janitor.send(janitor.ALL_CLEAN)
        finally:
            self._to_janitor.close()
            processes.reap(self._janitor)


def _is_running(pid: int) -> bool:
    try:
        os.kill(pid, 0)
    except ProcessLookupError:
        return False
    return True
