"""Lists what a version offers to programs, a line for each thing.

    python tests/stored/surface.py > surface.txt
    sudo python tests/stored/surface.py live > live-surface.txt

`format-1/` and `format-2/` have each release's two lists. Every later version must offer them all.
"""

import dataclasses
import inspect
import json
import re
import subprocess
import sys
import tempfile
from importlib import import_module
from pathlib import Path
from urllib.request import ProxyHandler, build_opener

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
COUNTS_BY_REASON = (".rejected", ".unanswered", ".rejected_without_plan")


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
            if not key.isdecimal() and not name.endswith(COUNTS_BY_REASON):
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
        yield from keys(f"JSON of {name}", printed(name, "demo", *options))


def printed(*arguments):
    command = [sys.executable, "-m", "starveri", *arguments, "--json"]
    return json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout)


def of_a_live_network(results):
    start = ("demo", "--runtime", "namespaces", "--links", "delay-line", "--name", "surface")
    on_it, few = start[-2:], ("--count", "6", "--interval", "0.2")
    yield from keys("JSON of doctor", printed("doctor"))
    yield from keys("JSON of run", printed("run", *start, *few))
    up = printed("up", *start, "--detach", "--map-port", "0", "--output", str(results))
    try:
        yield from keys("JSON of up", {**up, "health": None})  # too young to have all its figures
        yield from keys("JSON of ping", printed("ping", "Lisbon", "Mumbai", *few, *on_it))
        yield from keys("JSON of attack", printed("attack", "hijack", *on_it))
        yield from keys("JSON of ping", printed("ping", "Lisbon", "Mumbai", *few, *on_it))
        yield from keys("JSON of status", printed("status", *on_it))
        for route in ("", "world", "frame", "frame?frame=-1&ping=-1&sky=0"):
            with build_opener(ProxyHandler({})).open(up["map"] + route, timeout=30) as answer:
                yield f"the map's /{route} gives {answer.headers.get_content_type()}"
                yield from keys(f"the map's /{route}", json.load(answer) if route else None)
    finally:
        subprocess.run([sys.executable, "-m", "starveri", "down", *on_it], capture_output=True)
    for line in map(json.loads, results.read_text().splitlines()):
        yield from keys(f"a results file's {line['kind']}", line)


def live_surface():
    with tempfile.TemporaryDirectory() as folder:
        return set(of_a_live_network(Path(folder, "results.jsonl")))


def dissector():
    script = Path(import_module("starveri.capture").__file__).with_name("starveri.lua").read_text()
    yield from (f"Wireshark's {name}" for name in re.findall(r'"([\w.]+)", ProtoField', script))


def surface():
    attacks = import_module("starveri.emulation.attacks.catalogue").ATTACKS
    return {*library(), *commands(), *dissector(), *(f"attack {kind}" for kind in attacks)}


if __name__ == "__main__":
    print(*sorted(live_surface() if sys.argv[1:] == ["live"] else surface()), sep="\n")
