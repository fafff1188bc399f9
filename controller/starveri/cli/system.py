"""What a bug report needs to say of this machine. It holds no name or address."""

import os
import platform
from contextlib import suppress
from importlib import metadata

from starveri.errors import StarVeriError

_LIBRARIES = "cryptography", "docker", "matplotlib", "NetfilterQueue", "numpy", "pydantic", "sgp4"


def version() -> str:
    """The digest tells checkouts of one version apart."""
    from starveri.simulation.provenance import ALL_CODE, code_digest

    return f"starveri {_version_of('starveri')} (code {code_digest(ALL_CODE)[:12]})"


def description() -> dict[str, str]:
    system = platform.platform()
    with suppress(OSError):
        system = platform.freedesktop_os_release()["PRETTY_NAME"]
    return {
        "version": version(),
        "python": f"{platform.python_implementation()} {platform.python_version()}",
        "system": system,
        "kernel": f"{platform.system()} {platform.release()} on {platform.machine()}",
        "hardware": _hardware(),
        "docker": _docker(),
        "libraries": ", ".join(f"{name} {_version_of(name)}" for name in _LIBRARIES),
    }


def _version_of(package: str) -> str:
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return "not installed"


def _hardware() -> str:
    text = f"{os.cpu_count()} cores"
    with suppress(AttributeError, ValueError):
        text += f", {os.sysconf('SC_PHYS_PAGES') * os.sysconf('SC_PAGE_SIZE') / 1e9:.1f} GB"
    return text


def _docker() -> str:
    try:
        from starveri.emulation.host.runtimes import engine, whereabouts

        info = engine.info()
    except (StarVeriError, ImportError):
        return "no answer"
    keys = "ServerVersion", "OperatingSystem", "Driver", "DockerRootDir"
    parts = [*(str(info.get(key)) for key in keys), f"cgroup v{info.get('CgroupVersion')}"]
    parts += (
        option.split(",")[0].removeprefix("name=") for option in info["SecurityOptions"] or ()
    )
    return ", ".join(parts + ["asked from a container"] * whereabouts.in_container())
