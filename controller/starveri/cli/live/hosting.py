"""Being a network's controller: its name, its socket, signals and going to the background."""

from __future__ import annotations

import os
import signal
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from starveri.cli.options import say
from starveri.emulation.host.backends import DatapathName, LinksName, RuntimeName

if TYPE_CHECKING:
    from starveri.emulation.testbed import Testbed
    from starveri.report.map.server import MapServer
    from starveri.scenario.model import Scenario

_ENDING_SIGNALS = ("SIGINT", "SIGTERM", "SIGHUP")


def _on_ending_signals(handler: Callable[..., None]) -> None:
    for name in _ENDING_SIGNALS:
        # Under nohup a hang-up is ignored, and should stay so.
        if name != "SIGHUP" or signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:
            signal.signal(getattr(signal, name), handler)


def _let_clean_up_finish() -> None:
    _on_ending_signals(lambda *_: None)


def _interrupt(*_: object) -> None:
    _let_clean_up_finish()
    raise KeyboardInterrupt


def with_routing(scenario: Scenario, protocol: str | None) -> Scenario:
    from starveri.scenario.model import Routing

    routing = Routing() if protocol == "ospf" else None
    return scenario if protocol is None else replace(scenario, routing=routing)


@contextmanager
def hosted(
    scenario: Scenario,
    name: str,
    wanted: tuple[RuntimeName | None, LinksName | None, DatapathName | None],
    map_server: MapServer | None = None,
    **options: Any,
) -> Iterator[Testbed]:
    """A testbed that other commands can reach, and that any ending signal takes down."""
    from starveri.emulation.host import preflight
    from starveri.emulation.schemes import baseline_of, find_scheme

    if baseline_of(find_scheme(options.get("scheme", "starveri"))):
        wanted = *wanted[:2], wanted[2] or "python"
    backends = preflight.choose(scenario, *wanted, say)  # what follows needs Linux
    from starveri.emulation.control import registry, server
    from starveri.emulation.testbed import Testbed

    _on_ending_signals(_interrupt)
    with ExitStack() as parts:
        parts.enter_context(registry.claim(name))
        if backends.runtime != "namespaces":
            remove_leftovers(name)
        testbed = Testbed(scenario, name=name, say=say, **backends._asdict(), **options)
        net = parts.enter_context(testbed)
        map_url = parts.enter_context(map_server.showing(net)).url if map_server else None
        parts.enter_context(server.serving(net, {"map": map_url}))
        parts.callback(_let_clean_up_finish)
        yield net


def remove_leftovers(name: str) -> None:
    """Containers and services outlive a controller only if its janitor was killed with it."""
    from starveri.emulation.host.runtimes import engine

    api, label = engine.connect().api, f"{engine.NETWORK_LABEL}={name}"
    engine.remove_services(api, label)
    engine.remove_containers(api, label, dead_only=True)


def detach(name: str) -> Callable[[], None]:
    """Carry on in the background. The command ends when the returned function is called.

    Until then it shows what the controller says, and shares its fate.
    """
    from starveri.emulation.control import registry

    with registry.claim(name):  # refuse a name in use before touching its log
        log = os.open(registry.log_path(name), os.O_WRONLY | os.O_CREAT | os.O_TRUNC, 0o600)
    ready_in, ready_out = os.pipe()
    sys.stdout.flush()
    if controller := os.fork():
        os.close(ready_out)
        sys.exit(_relay_until_ready(controller, ready_in, name))
    os.close(ready_in)
    os.setsid()
    nowhere = os.open(os.devnull, os.O_RDWR)
    os.dup2(nowhere, sys.stdin.fileno())
    os.dup2(log, sys.stderr.fileno())

    def announce_ready() -> None:
        sys.stdout.flush()
        os.dup2(nowhere, sys.stdout.fileno())  # so that a pipe from the command closes
        os.write(ready_out, b".")

    return announce_ready


def _relay_until_ready(controller: int, ready: int, name: str) -> int:
    import select

    from starveri.emulation.control import registry

    _on_ending_signals(lambda *_: os.kill(controller, signal.SIGTERM))
    with registry.log_path(name).open(errors="replace") as log:
        while not select.select([ready], [], [], 0.1)[0]:
            sys.stderr.write(log.read())
        is_up = bool(os.read(ready, 1))
        status = 0 if is_up else os.waitstatus_to_exitcode(os.waitpid(controller, 0)[1])
        sys.stderr.write(log.read())
    if is_up:
        return 0
    registry.log_path(name).unlink(missing_ok=True)
    return 2 if status == 2 else 1
