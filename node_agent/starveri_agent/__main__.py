"""`python -m starveri_agent [DESCRIPTOR]`: serve the controller on that socket, or wait for it."""

import gc
import os
import socket
import sys

from starveri_agent.agent import Agent
from starveri_agent.channel import AGENT_SOCKET, is_own_user

_WAIT_FOR_CONTROLLER_S = 900  # the last of many containers may start this long after the first


def _accept_controller() -> socket.socket:
    with socket.socket(socket.AF_UNIX) as listener:
        listener.bind(AGENT_SOCKET)
        listener.listen()
        listener.settimeout(_WAIT_FOR_CONTROLLER_S)
        while True:
            connection, _ = listener.accept()
            if is_own_user(connection):
                return connection
            connection.close()


def main() -> None:
    try:
        given = sys.argv[1:]
        connection = socket.socket(fileno=int(given[0])) if given else _accept_controller()
    except TimeoutError:
        sys.exit("no controller came for this agent")
    gc.disable()  # packets make no cycles, and a collection would hold them up
    Agent(connection).serve()
    os._exit(0)  # unbinding thousands of queues one by one takes the kernel far longer


if __name__ == "__main__":
    main()
