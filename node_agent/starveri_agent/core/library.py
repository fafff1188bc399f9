"""Finds the compiled core, or builds it. `python -m starveri_agent.core.library FOLDER` builds."""

import hashlib
import os
import sys
from contextlib import suppress
from pathlib import Path

HERE = Path(__file__).parent
FLAGS_VARIABLE = "STARVERI_CORE_FLAGS"  # more for the compiler, such as a sanitizer
FLAGS = ["-std=gnu11", "-O2", "-Wall", "-Wextra", "-Wconversion", "-Wshadow", "-Werror", "-pthread"]


class BuildError(OSError):
    pass


def library_path() -> Path:
    """Its name tells its sources, so an old one is never taken. Like bytecode, it is kept."""
    cache = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"), "starveri")  # noqa: PTH111
    beside, name = HERE / "__pycache__", _name()
    for path in (beside / name, Path(sys.prefix, "lib", name)):
        if path.exists():
            return path
    with suppress(OSError):  # root must not run what another user could have put there
        if (cache / name).stat().st_uid == os.geteuid():
            return cache / name
    return build(beside if os.access(HERE, os.W_OK) else cache)


def build(folder: Path) -> Path:
    import subprocess  # an agent that finds its library stays smaller without these
    import tempfile

    compiler, path = os.environ.get("CC", "cc").split(), folder / _name()
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=folder) as scratch:
            draft, sources = Path(scratch, "core.so"), sorted(HERE.glob("*.c"))
            command = [*compiler, *_flags(), "-shared", "-fPIC", *sources, "-lcrypto", "-o", draft]
            built = subprocess.run(
                [*map(str, command)], capture_output=True, text=True, errors="replace"
            )
            if built.returncode == 0:
                return draft.replace(path)
    except OSError as error:
        raise BuildError(f"{error.filename}: {error.strerror}") from None
    lines = built.stderr.splitlines() or ["the compiler failed"]
    raise BuildError(next((line for line in lines if "error" in line), lines[-1]))


def _flags() -> list[str]:
    return [*FLAGS, *os.environ.get(FLAGS_VARIABLE, "").split()]


def _name() -> str:
    sources = [path.read_bytes() for path in sorted(HERE.glob("*.[ch]"))]
    digest = hashlib.sha256(repr((sources, _flags(), os.uname().machine)).encode())
    return f"starveri-core-{digest.hexdigest()[:16]}.so"


if __name__ == "__main__":
    print(build(Path(sys.argv[1])))
