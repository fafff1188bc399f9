"""The nodes' Docker image, built on first use from the shipped recipe."""

import hashlib
import io
import os
import shutil
import subprocess
import tarfile
import tempfile
from collections.abc import Callable
from pathlib import Path

import docker

import starveri_agent
from starveri.emulation.host.runtimes.engine import ENGINE_ERRORS
from starveri.errors import InputError, StarVeriError
from starveri.shipped import shipped_folder

PUBLIC_BASE = "debian:bookworm-slim"
LOCAL_BASE = "starveri-base:bookworm"
READY_IMAGE_VARIABLE = "STARVERI_NODE_IMAGE"  # names an image that already has this agent


def node_image(client: docker.DockerClient, base: str | None, say: Callable[[str], None]) -> str:
    """The image to start nodes from: the agent, on top of the user's image or of Debian."""
    if base is None and (ready := os.environ.get(READY_IMAGE_VARIABLE)):
        return ready
    if base is not None and not _have(client, base) and not _pull(client, base):
        raise InputError(f"image: Docker has no image {base!r}. Build or pull it first.")
    base = base or base_image(client, say)
    files = _build_files()
    # Named after what it holds, so that an old agent never meets a new controller.
    digest = hashlib.sha256(client.images.get(base).id.encode() + repr(files).encode())
    tag = f"starveri-node:{digest.hexdigest()[:12]}"
    if not _have(client, tag):
        say(f"building the image {tag}, which takes a minute or two the first time")
        _build(client, files, base, tag)
    return tag


def base_image(client: docker.DockerClient, say: Callable[[str], None]) -> str:
    """Debian from its registry or, where none can be reached, from Debian's packages."""
    for name in (PUBLIC_BASE, LOCAL_BASE):
        if _have(client, name):
            return name
    say(f"pulling {PUBLIC_BASE}")
    if _pull(client, PUBLIC_BASE):
        return PUBLIC_BASE
    if not shutil.which("mmdebstrap"):
        raise StarVeriError(
            f"cannot pull {PUBLIC_BASE}. Install mmdebstrap (`sudo apt install mmdebstrap`)"
            " to have a base image made here, or use `--runtime namespaces`."
        )
    say(f"no image registry answers: making {LOCAL_BASE} from Debian's packages")
    with tempfile.TemporaryDirectory() as folder:
        archive = Path(folder, "base.tar")
        recipe = shipped_folder("images") / "make-base"
        made = subprocess.run(["sh", recipe, archive], capture_output=True, text=True)
        if made.returncode:
            raise StarVeriError(f"could not make the base image:\n{made.stderr[-2000:]}")
        client.api.import_image_from_file(str(archive), *LOCAL_BASE.split(":"))
    return LOCAL_BASE


def _have(client: docker.DockerClient, name: str) -> bool:
    try:
        client.images.get(name)
    except docker.errors.APIError:
        return False
    return True


def _pull(client: docker.DockerClient, name: str) -> bool:
    try:
        client.images.pull(name)
    except ENGINE_ERRORS:
        return False
    return True


def _build_files() -> dict[str, bytes]:
    """The part of a checkout that the recipe's `node` stage reads."""
    agent = Path(starveri_agent.__file__).parent
    files = {"Dockerfile": (shipped_folder("images") / "Dockerfile").read_bytes()}
    for source in sorted([*agent.rglob("*.py"), *agent.rglob("*.[ch]")]):
        files[f"node_agent/{source.relative_to(agent.parent)}"] = source.read_bytes()
    return files


def _build(client: docker.DockerClient, files: dict[str, bytes], base: str, tag: str) -> None:
    context = io.BytesIO()
    with tarfile.open(fileobj=context, mode="w") as archive:
        for name, content in files.items():
            entry = tarfile.TarInfo(name)
            entry.size = len(content)
            archive.addfile(entry, io.BytesIO(content))
    context.seek(0)
    try:
        client.images.build(
            fileobj=context,
            custom_context=True,
            target="node",
            tag=tag,
            buildargs={"BASE": base},
            network_mode="host",  # reaches whatever package mirror the host does
            forcerm=True,
        )
    except docker.errors.BuildError as error:
        output = "".join(str(entry.get("stream", "")) for entry in error.build_log)
        raise StarVeriError(
            f"could not add the agent to the image {base}, which must be a Debian or Ubuntu with"
            f" Python 3.11 or later in its packages: {error}\n{output[-2000:]}"
        ) from None
