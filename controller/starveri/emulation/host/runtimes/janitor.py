"""Removes a run's containers, or its service and key, if its controller is killed before it can."""

import os
import shutil
import sys
import time

ALL_CLEAN = b"."
_LATE_CREATION_S = 3


def main() -> None:
    descriptor, run, *key_folder = sys.argv[1:]
    if os.read(int(descriptor), 1) == ALL_CLEAN:
        return

    from starveri.emulation.host.runtimes import engine

    for folder in key_folder:
        shutil.rmtree(folder, ignore_errors=True)
    api, remove = (
        engine.connect().api,
        engine.remove_services if key_folder else engine.remove_containers,
    )
    remove(api, f"{engine.RUN_LABEL}={run}")
    # The engine finishes the requests that it had, even with nobody left to answer.
    time.sleep(_LATE_CREATION_S)
    remove(api, f"{engine.RUN_LABEL}={run}")


if __name__ == "__main__":
    main()
