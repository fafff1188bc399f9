"""What makes a result besides its settings: our code, Python, and the libraries that compute.

Kept results are named by it, and a cluster's workers must match it.
"""

import hashlib
import sys
from collections.abc import Iterable
from functools import cache
from importlib import import_module
from importlib.metadata import version
from pathlib import Path

_STAGES = ("aliases", "errors", "scenario", "constellation", "planning", "adversary", "simulation")
# The adversary and the verdicts run the agents' own checks.
SIMULATING = (*(f"starveri.{stage}" for stage in _STAGES), "starveri_agent")
ALL_CODE = ("starveri", "starveri_agent")

_LIBRARIES = ("numpy", "scipy", "sgp4", "shapely", "skyfield")
_SOURCE_SUFFIXES = (".py", ".c", ".h", ".jinja")


def fingerprint(settings: str, code: Iterable[str]) -> str:
    """Changes with the settings, with any of the modules or packages named, or with a version."""
    made_by = (settings, [_source_digest(name) for name in code], versions())
    return hashlib.sha256(repr(made_by).encode()).hexdigest()[:24]


def code_digest(code: Iterable[str]) -> str:
    return hashlib.sha256("".join(map(_source_digest, code)).encode()).hexdigest()


@cache
def versions() -> dict[str, str]:
    python = f"{sys.version_info.major}.{sys.version_info.minor}"
    return {"Python": python} | {library: version(library) for library in _LIBRARIES}


def source_files(name: str) -> list[Path]:
    """Of a module, or of a package with all that is below it."""
    origin = Path(str(import_module(name).__file__))
    if origin.stem != "__init__":
        return [origin]
    below = (path for path in origin.parent.rglob("[!.]*") if path.suffix in _SOURCE_SUFFIXES)
    return sorted(below, key=Path.as_posix)


@cache  # a process keeps running the code that it imported, whatever is installed later
def _source_digest(name: str) -> str:
    digest = hashlib.sha256()
    for source in source_files(name):
        digest.update(hashlib.sha256(source.read_bytes()).digest())
    return digest.hexdigest()
