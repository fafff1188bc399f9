"""Whether Docker's processes and folders are the ones that this process sees."""

import os
import socket
from collections.abc import Mapping
from pathlib import Path, PurePosixPath
from typing import Any
from urllib.parse import urlsplit

import docker

from starveri.emulation.host.runtimes.engine import ENGINE_ERRORS
from starveri.errors import InputError, StarVeriError

_WAYS_THAT_WORK = (
    "Use `--runtime namespaces`, or run the controller on a root engine itself, with"
    " `scripts/compose up`."
)


def in_container() -> bool:
    return Path("/.dockerenv").exists()


def why_elsewhere(info: Mapping[str, Any], address: str, is_in_container: bool) -> str | None:
    """What an engine's `info` and address tell before any container is started."""
    url = urlsplit(address)
    if "name=rootless" in (info.get("SecurityOptions") or ()):
        why = "this Docker is rootless, and its containers cannot have the nodes' firewall"
    elif url.hostname not in (None, "localhost", "127.0.0.1", "::1") or url.scheme == "ssh":
        why = "DOCKER_HOST names another machine, whose containers cannot be entered from here"
    elif info.get("OperatingSystem") == "Docker Desktop" and not is_in_container:
        why = "Docker Desktop keeps its containers in a machine of its own, out of reach from here"
    else:
        return None
    return f"{why}. {_WAYS_THAT_WORK}"


def security_options(info: Mapping[str, Any]) -> list[str]:
    """AppArmor lets a snap's engine start nothing that has this flag (snapd's bug 1908448)."""
    return [] if info.get("DockerRootDir", "").startswith("/var/snap/") else ["no-new-privileges"]


def cgroup_parent(info: Mapping[str, Any]) -> str | None:
    """The top, where cgroups of version 1 may refuse real-time priority to a container.

    Its shares of the processors then have to do, and they count only against its siblings'.
    """
    is_version_1 = (info.get("CgroupDriver"), info.get("CgroupVersion")) == ("cgroupfs", "1")
    return "/" if is_version_1 else None


def open_process(pid: int, container_id: str) -> int:
    """A descriptor of /proc/PID, once that is proven to be a process of the container.

    Docker counts processes where its engine runs, so here the number may be any other's. The
    descriptor stays with this process even if its number is used again.
    """
    process = None
    try:
        process = os.open(f"/proc/{pid}", os.O_DIRECTORY)
        with os.fdopen(os.open("cgroup", os.O_RDONLY, dir_fd=process)) as groups:
            is_its = container_id in groups.read()
        theirs, ours = os.stat("ns/net", dir_fd=process), Path("/proc/self/ns/net").stat()
        if is_its and not os.path.samestat(theirs, ours):
            return process
    except OSError:
        pass
    if process is not None:
        os.close(process)
    raise StarVeriError(
        f"Docker's process {pid} is not that container's here, so it was left alone. The engine"
        f" may be in a virtual machine, or this command in a container without `pid: host`."
        f" {_WAYS_THAT_WORK}"
    )


def engines_path(api: docker.APIClient, path: str) -> str:
    """Where the engine finds a file of ours, which differs if we are in one of its containers."""
    if not in_container():
        return path
    try:
        mounts = api.inspect_container(socket.gethostname())["Mounts"]
    except ENGINE_ERRORS:
        return path
    for mount in sorted(mounts, key=lambda mount: -len(mount["Destination"])):
        if PurePosixPath(path).is_relative_to(mount["Destination"]):
            inside = PurePosixPath(path).relative_to(mount["Destination"])
            return str(mount["Source"] / inside)
    raise InputError(f"{path}: Docker cannot mount this from here. Put it in your own folder.")
