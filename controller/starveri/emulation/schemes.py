"""The ways to verify a path: StarVeri, none at all, a built-in baseline, or a user's own file."""

from functools import cache
from pathlib import Path

from starveri.errors import InputError
from starveri.scenario.formats.limits import MAX_SCENARIO_BYTES
from starveri.scenario.formats.names import printable
from starveri.scenario.formats.text import read_text
from starveri_agent.baselines.scheme import BUILT_IN, Baseline, load

# Within the emulation a user's own scheme goes by the text of its module.
Scheme = str
NAMES = "starveri", *BUILT_IN, "unverified"


def find_scheme(name: str) -> Scheme:
    if name in NAMES:
        return name
    if not str(name).endswith(".py"):
        raise InputError(f"the scheme is {name!r}. Use {', '.join(NAMES)}, or your own .py file.")
    source = read_text(Path(name), max_bytes=MAX_SCENARIO_BYTES)
    try:
        own = load(source)
    except Exception as error:  # a module can raise anything
        raise InputError(f"{name}: it does not load: {printable(repr(error))}") from None
    wanted = [*Baseline.__annotations__, *(n for n in vars(Baseline) if not n.startswith("_"))]
    if lacking := [member for member in wanted if not hasattr(own, member)]:
        raise InputError(f"{name}: a scheme also needs {', '.join(lacking)}.")
    if header_room_bytes(source) > 2048:
        raise InputError(f"{name}: its header can pass 2,048 bytes. Lower MAX_SATELLITES.")
    return source


def baseline_of(scheme: Scheme) -> Baseline | None:
    return None if scheme in ("starveri", "unverified") else load(scheme)


def is_hop_by_hop(scheme: Scheme) -> bool:
    return scheme not in ("starveri", "unverified", "alibi")


@cache
def header_room_bytes(scheme: Scheme) -> int:
    baseline = baseline_of(scheme)
    return baseline.header_bytes(baseline.MAX_SATELLITES) if baseline else 0
