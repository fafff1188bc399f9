"""Reaching the Docker engine, and removing our containers from it."""

import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress
from typing import Any

import docker

from starveri.errors import StarVeriError

NETWORK_LABEL = "starveri.network"
RUN_LABEL = "starveri.run"
ENGINE_ERRORS = (docker.errors.DockerException, OSError)

_PATIENCE_S = 300


def connect() -> docker.DockerClient:
    try:
        client = docker.from_env(timeout=_PATIENCE_S)
        client.ping()
    except (*ENGINE_ERRORS, ImportError):  # an ssh address needs a library that we do not install
        raise StarVeriError(
            "Docker does not answer. Start it (`sudo systemctl start docker`),"
            " or use `--runtime namespaces`."
        ) from None
    return client


def info() -> dict[str, Any]:
    """What the engine says of itself."""
    try:
        with closing(connect()) as client:
            return dict(client.info())
    except ENGINE_ERRORS as error:
        raise StarVeriError(f"Docker did not describe itself: {error}") from None


def remove_services(api: docker.APIClient, label: str) -> None:
    """With their secrets, if the engine manages a Swarm. Returns once its own worker has gone."""
    try:
        if not api.info()["Swarm"].get("ControlAvailable"):
            return
        services = api.services({"label": label})
        for service in services:
            api.remove_service(service["ID"])
        for secret in api.secrets({"label": label}):
            api.remove_secret(secret["ID"])
    except ENGINE_ERRORS as error:
        raise StarVeriError(
            f"Docker did not remove the service labelled {label}: {error}."
            " Run `starveri down` when it answers again."
        ) from None
    for service in services:
        remove_containers(api, f"com.docker.swarm.service.id={service['ID']}")


def remove_containers(api: docker.APIClient, label: str, dead_only: bool = False) -> None:
    """Return once no container has that label."""
    filters: dict[str, object] = {"label": label}
    if dead_only:
        filters["status"] = ["created", "exited", "dead"]

    def remove(container: dict[str, object]) -> None:
        with suppress(docker.errors.APIError):  # it is removing itself; the next listing tells
            api.remove_container(container, force=True)

    deadline_s = time.monotonic() + _PATIENCE_S
    try:
        while left := api.containers(all=True, quiet=True, filters=filters):
            if time.monotonic() > deadline_s:
                raise TimeoutError(f"{len(left)} are still there")
            with ThreadPoolExecutor(4) as pool:
                list(pool.map(remove, left))
            time.sleep(0.2)
    except ENGINE_ERRORS as error:
        raise StarVeriError(
            f"Docker did not remove the containers labelled {label}: {error}."
            " Run `starveri down` when it answers again."
        ) from None
