"""Removes a run's containers if its controller is killed before it can."""

import os
import sys
import time

ALL_CLEAN = b"."
_LATE_CREATION_S = 3


def main() -> None:
    descriptor, run = sys.argv[1:]
    if os.read(int(descriptor), 1) == ALL_CLEAN:
        return

    from starveri.emulation.host.runtimes import engine

    api = engine.connect().api
    engine.remove_containers(api, f"{engine.RUN_LABEL}={run}")
    # The engine finishes the requests that it had, even with nobody left to answer.
    time.sleep(_LATE_CREATION_S)
    engine.remove_containers(api, f"{engine.RUN_LABEL}={run}")


if __name__ == "__main__":
    main()
