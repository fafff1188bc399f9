"""Asks a running network's controller. It imports little, so that commands start quickly."""

import json
import socket
from collections.abc import Iterator
from typing import Any

from starveri.emulation.control import registry
from starveri.errors import InputError, StarVeriError


def stream(name: str | None, verb: str, **arguments: Any) -> Iterator[Any]:
    """Yield the controller's answers. Leaving early stops what was asked for, not the network."""
    name = registry.choose(name)
    with socket.socket(socket.AF_UNIX) as connection:
        try:
            connection.connect(str(registry.socket_path(name)))
        except OSError:
            raise StarVeriError(f"the network {name} is starting or ending. Try again.") from None
        try:
            connection.sendall(json.dumps({"verb": verb, **arguments}).encode() + b"\n")
            for line in connection.makefile("rb"):
                reply = json.loads(line)
                if "error" in reply:
                    raise (InputError if reply["is_input"] else StarVeriError)(reply["error"])
                if "value" not in reply:
                    return
                yield reply["value"]
        except ConnectionError:
            pass
    raise StarVeriError(f"the network {name} went down before it had answered.")


def ask(name: str | None, verb: str, **arguments: Any) -> Any:
    (answer,) = stream(name, verb, **arguments)
    return answer
