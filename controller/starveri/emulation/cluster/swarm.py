"""Docker Swarm as the engine: a global service of workers, with the run's key as a secret."""

import os
import secrets
import shutil
import socket
import tempfile
import time
from collections import Counter
from collections.abc import Iterable
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

from docker import types

from starveri.emulation import processes
from starveri.emulation.cluster.keys import new_keys
from starveri.emulation.cluster.remote import Member
from starveri.emulation.host.runtimes import engine, janitor
from starveri.emulation.host.runtimes.engine import ENGINE_ERRORS, NETWORK_LABEL, RUN_LABEL
from starveri.emulation.host.runtimes.image import READY_IMAGE_VARIABLE
from starveri.errors import InputError, StarVeriError
from starveri.scenario.formats.names import printable

PORT_VARIABLE, _PORT = "STARVERI_SWARM_PORT", "7953"
_IMAGE = "starveri:latest"
_CAPABILITIES = ["CAP_NET_ADMIN", "CAP_SYS_ADMIN", "CAP_SYS_NICE"]
_PORT_PATIENCE_S = 25  # for a worker that runs to answer


class Swarm:
    def __init__(self, network_name: str, mount_sources: Iterable[str]) -> None:
        port = os.environ.get(PORT_VARIABLE, _PORT)
        if not (port.isdecimal() and len(port) < 6 and 0 < int(port) < 65_536):
            raise InputError(f"{PORT_VARIABLE} is {port!r}. Use a port from 1 to 65535.")
        self.port, self._image = int(port), os.environ.get(READY_IMAGE_VARIABLE) or _IMAGE
        self._api, self._run = engine.connect().api, secrets.token_hex(3)
        self._running_since_s: dict[Member, float] = {}
        self._node_ids = self._usable_nodes()
        self.members = list(self._node_ids)
        with ExitStack() as parts:
            folder = tempfile.mkdtemp(prefix="starveri-key-")
            parts.callback(shutil.rmtree, folder, ignore_errors=True)
            self.key_path = f"{folder}/controller.pem"
            to_janitor, theirs = socket.socketpair()
            with theirs:
                cleaner = processes.start_module(
                    janitor.__name__, theirs.fileno(), extra=[self._run, folder]
                )
            parts.callback(processes.reap, cleaner)
            parts.enter_context(to_janitor)
            parts.callback(self._remove, to_janitor)
            own_key, workers_key = new_keys()
            Path(self.key_path).write_bytes(own_key)
            try:
                self._service = self._start(network_name, workers_key, mount_sources)
            except ENGINE_ERRORS as error:
                raise StarVeriError(
                    f"the Swarm did not take the workers' service: {error}"
                ) from None
            self._parts = parts.pop_all()

    def check(self, member: Member) -> None:
        filters = {"service": self._service, "node": self._node_ids[member]}
        for task in self._api.tasks(filters):
            state, cause = task["Status"]["State"], task["Status"].get("Err", "")
            if "no such image" in cause.lower():
                raise StarVeriError(
                    f"the host {member.name} lacks the image {self._image}. Copy it there:"
                    f" `docker save {self._image} | ssh {member.address} docker load`."
                )
            if state in ("rejected", "failed"):
                raise StarVeriError(
                    f"the worker on {member.name} did not start: {cause}. {self._last_words()}"
                )
            since_s = time.monotonic()
            if state == "running":
                since_s = self._running_since_s.setdefault(member, since_s)
            if time.monotonic() > since_s + _PORT_PATIENCE_S:
                raise StarVeriError(
                    f"the worker on {member.name} runs, but does not answer at {member.address} on"
                    f" TCP port {self.port}. Open that port in its firewall."
                )

    def close(self) -> None:
        self._parts.close()

    def _usable_nodes(self) -> dict[Member, str]:
        """Their ids, the manager's first."""
        info = self._api.info()["Swarm"]
        if not info.get("ControlAvailable"):
            raise StarVeriError(
                "Docker is no manager of a Swarm. Run `docker swarm init`, or name a manager in"
                " DOCKER_HOST."
            )
        nodes = [
            node
            for node in self._api.nodes()
            if (node["Status"]["State"], node["Spec"]["Availability"]) == ("ready", "active")
            and node["Description"]["Platform"]["OS"] == "linux"
        ]
        if not nodes:
            raise StarVeriError("no host of the Swarm is ready and active. See `docker node ls`.")
        nodes.sort(key=lambda node: (node["ID"] != info["NodeID"], node["CreatedAt"]))
        names = Counter(node["Description"]["Hostname"] for node in nodes)
        return {_member(node, names): node["ID"] for node in nodes}

    def _start(self, network_name: str, key: bytes, mount_sources: Iterable[str]) -> str:
        name, labels = f"starveri-{self._run}", {NETWORK_LABEL: network_name, RUN_LABEL: self._run}
        secret = self._api.create_secret(name, key, labels)["ID"]
        arguments = ["/run/secrets/key", str(self.port), *(m.address for m in self.members)]
        container = types.ContainerSpec(
            self._image,
            ["/opt/starveri/bin/python", "-P", "-m", "starveri.emulation.cluster.worker"],
            arguments,
            env=["STARVERI_HOST_PROC=/host/proc"],
            mounts=[
                types.Mount("/host/proc", "/proc", "bind"),
                *(types.Mount(source, source, "bind") for source in mount_sources),
            ],
            secrets=[types.SecretReference(secret, name, "key", mode=0o400)],
            labels=labels,
            cap_add=_CAPABILITIES,
            init=True,
        )
        again = types.RestartPolicy("on-failure", delay=10**9)
        task = types.TaskTemplate(container, restart_policy=again, networks=["host"])
        return str(self._api.create_service(task, name, labels, types.ServiceMode("global"))["ID"])

    def _last_words(self) -> str:
        with suppress(*ENGINE_ERRORS):
            said = b"".join(self._api.service_logs(self._service, stderr=True, tail=1))
            return printable(said.decode(errors="replace").strip())
        return ""

    def _remove(self, to_janitor: socket.socket) -> None:
        engine.remove_services(self._api, f"{RUN_LABEL}={self._run}")
        to_janitor.send(janitor.ALL_CLEAN)


def _member(node: dict[str, Any], names: Counter[str]) -> Member:
    name = node["Description"]["Hostname"]
    # A manager's own status may have no address, or that of its loopback.
    of_manager = node.get("ManagerStatus", {}).get("Addr", "").rpartition(":")[0].strip("[]")
    address = of_manager or node["Status"]["Addr"]
    cores = node["Description"]["Resources"]["NanoCPUs"] / 1e9
    return Member(name if names[name] == 1 else f"{name}@{address}", address, cores)
