"""Prints the manual's table: python -m tests.emulation.conformance [BACK_END | FILE.json ...]

It needs root. A file holds what `measure` returned elsewhere, such as for netem in a guest.
"""

import argparse
import json
import sys
from pathlib import Path
from typing import get_args

from starveri.emulation.host.backends import LinksName
from starveri.errors import StarVeriError
from tests.emulation.conformance.judge import failures, table
from tests.emulation.conformance.measure import measure


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.emulation.conformance")
    parser.add_argument("sources", nargs="*", default=["ebpf", "delay-line"], metavar="SOURCE")
    runs = []
    for source in parser.parse_args().sources:
        try:
            is_live = source in get_args(LinksName)
            runs.append(measure(source) if is_live else json.loads(Path(source).read_text()))
        except (OSError, ValueError, StarVeriError) as error:
            parser.error(f"{source}: {error}")
    print(table(runs))
    for seen in runs:
        for kind, run in seen["traffic"].items():
            for warning in run["warnings"]:
                print(f"{seen['links']}, {kind}: warning: {warning}", file=sys.stderr)
    sys.exit("\n".join(failure for seen in runs for failure in failures(seen)) or 0)


if __name__ == "__main__":
    main()
