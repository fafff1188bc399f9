"""Lists what a version offers to programs, a line for each thing.

    python tests/stored/surface.py > released.txt

`format-1/surface.txt` is the first release's list, and every later version must offer all of it.
"""

import dataclasses
import inspect
import json
import re
import subprocess
import sys
from importlib import import_module
from pathlib import Path

import typer.main

import starveri
from starveri.cli.main import app

# Those that the first release's manual names.
MODULES = [
    "capture.layers",
    "constellation.constellation",
    "emulation.journal",
    "evaluation.simulator",
    "planning.planner",
    "planning.detours",
    "planning.nlrp",
    "scenario.loading",
]
WITH_JSON = [("check",), ("snapshot",), ("plan",), ("simulate", "--steps", "1", "--jobs", "1")]


def parameters(name, function):
    for position, parameter in enumerate(inspect.signature(function).parameters.values()):
        place = "" if parameter.kind is parameter.KEYWORD_ONLY else f" at {position}"
        yield f"{name}({parameter.name}{place})"
        if parameter.default is not parameter.empty:
            yield f"{name}({parameter.name} is optional)"


def members(name, value):
    yield name
    if inspect.isfunction(value):
        yield from parameters(name, value)
    elif inspect.isclass(value) and hasattr(value, "fields_desc"):
        yield from (f"{name}.{field.name}" for field in value.fields_desc)
    elif inspect.isclass(value) and not issubclass(value, Exception):
        if dataclasses.is_dataclass(value) or issubclass(value, tuple) or "__init__" in vars(value):
            yield from parameters(name, value)
        for member, inner in vars(value).items():
            if not member.startswith("_"):
                yield from members(f"{name}.{member}", inner)


def library():
    for name in starveri.__all__:
        yield from members(name, getattr(starveri, name))
    for path in MODULES:
        module = import_module(f"starveri.{path}")
        for name, value in vars(module).items():
            is_own = getattr(value, "__module__", "") == module.__name__
            if not name.startswith("_") and (is_own or name in getattr(module, "__all__", ())):
                yield from members(f"{path}.{name}", value)
    for name in (
        "RiskArea",
        "Ground",
        "Verification",
        "LinkQuality",
        "Links",
    ):  # parts of a Scenario
        yield from members(name, getattr(import_module("starveri.scenario.model"), name))


def keys(name, value):
    if isinstance(value, dict):
        for key, inner in value.items():
            if not key.isdecimal():
                yield f"{name}.{key}"
                yield from keys(f"{name}.{key}", inner)
    elif isinstance(value, list):
        for inner in value:
            yield from keys(name, inner)


def commands():
    for name, command in typer.main.get_command(app).commands.items():
        yield f"starveri {name}"
        for parameter in command.params:
            yield from (f"starveri {name} {flag}" for flag in parameter.opts if flag[0] == "-")
    for name, *options in WITH_JSON:
        command = [sys.executable, "-m", "starveri", name, "demo", "--json", *options]
        printed = subprocess.run(command, capture_output=True, check=True).stdout
        yield from keys(f"JSON of {name}", json.loads(printed))


def dissector():
    script = Path(import_module("starveri.capture").__file__).with_name("starveri.lua").read_text()
    yield from (f"Wireshark's {name}" for name in re.findall(r'"([\w.]+)", ProtoField', script))


def surface():
    attacks = import_module("starveri.emulation.attacks.catalogue").ATTACKS
    return {*library(), *commands(), *dissector(), *(f"attack {kind}" for kind in attacks)}


if __name__ == "__main__":
    print(*sorted(surface()), sep="\n")
