"""What a scenario runs on its nodes: the user's programs, and a routing daemon."""

import os
import posixpath
from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache
from pathlib import Path
from typing import Any, Literal

from starveri.errors import InputError
from starveri.scenario import schema
from starveri.scenario.formats.limits import MAX_SCENARIO_BYTES
from starveri.scenario.formats.names import printable, quoted
from starveri.scenario.formats.text import located, read_text
from starveri.scenario.ground.places import PlaceRegistry
from starveri.scenario.model import Mount, Place, Program, Routing

_KINDS: tuple[Literal["satellites", "places"], ...] = "satellites", "places"
_RESERVED = "/proc", "/sys", "/dev", "/opt/starveri", "/opt/source", "/etc/hosts"
# Like what a template is given for each satellite.
SAMPLE_VALUES = {
    "satellite": 0,
    "router_id": "0.0.0.1",
    "prefix": "fd53::/32",
    "links": [{"interface": "to-1", "neighbour": 1, "cost": 500, "delay_ms": 5.0}],
    "hello_s": 1,
    "announce_metric": 16,
    "config": "/run/routing.conf",
    "folder": "/run",
}


def build_programs(
    tables: Sequence[schema.ProgramTable],
    places: Sequence[Place],
    satellite: Callable[[int], int],
    locate: Callable[[str], Path],
) -> tuple[Program, ...]:
    registry, programs = PlaceRegistry(places), []

    def node(name: str | int) -> Literal["satellites", "places"] | int | Place:
        text = str(name).strip().lower()
        if isinstance(name, int) or (len(text) < 12 and text.removeprefix("sat").isdecimal()):
            return satellite(int(text.removeprefix("sat")))
        return next((k for k in _KINDS if k == text), None) or registry.add(registry.find(name))

    for index, table in enumerate(tables):
        with located(f"programs[{index}].on"):
            on = tuple(map(node, table.on))
        files = []
        for number, file in enumerate(table.files):
            with located(f"programs[{index}].files[{number}]"):
                files.append(_mount(locate(file.source), file))
        programs.append(Program(on, table.image, tuple(table.command), tuple(files)))
    return tuple(programs)


def build_routing(
    table: schema.RoutingTable, locate: Callable[[str], Path], notes: list[str]
) -> Routing | None:
    if table.protocol == "planned":
        return None
    template = None
    if table.template is not None:
        with located("routing.template"):
            path = locate(table.template)
            template = read_text(path, notes=notes, max_bytes=MAX_SCENARIO_BYTES)
            with located(path):
                if not render(template, SAMPLE_VALUES).strip():
                    raise InputError("it is empty. Write the daemon's configuration.")
    with located("routing.command"):
        for word in table.command:
            render(word, SAMPLE_VALUES)
    return Routing(template, tuple(table.command), table.optional)


def render(template: str, values: Mapping[str, object]) -> str:
    try:
        return str(_compiled(template).render(values))
    except Exception as error:  # a template can raise whatever an expression can
        line = f"line {error.lineno}: " if hasattr(error, "lineno") else ""
        raise InputError(
            f"{line}the template fails ({printable(str(error))})."
            f" It can use: {', '.join(SAMPLE_VALUES)}."
        ) from None


@lru_cache(maxsize=64)
def _compiled(template: str) -> Any:
    from jinja2 import StrictUndefined, sandbox  # few scenarios need it

    settings: dict[str, Any] = {"trim_blocks": True, "keep_trailing_newline": True}
    return sandbox.SandboxedEnvironment(undefined=StrictUndefined, **settings).from_string(template)


def _mount(source: Path, table: schema.MountTable) -> Mount:
    if not os.path.exists(source):  # noqa: PTH110 (Path's raises on a long name)
        raise InputError(f"there is no file or folder {printable(str(source))}. Check source.")
    target = "/" + posixpath.normpath(table.target).lstrip("/")
    if not table.target.startswith("/") or target == "/" or not target.isprintable():
        raise InputError(f'the target is {quoted(table.target)}. Give a path such as "/srv/www".')
    if any(f"{target}/".startswith(f"{own}/") or own.startswith(f"{target}/") for own in _RESERVED):
        raise InputError(f"the node itself needs {target}. Choose another target.")
    return Mount(str(source.resolve()), target, table.writable)
