"""The names of what a network can run on. It imports nothing, as `--help` lists them."""

from typing import Literal, NamedTuple

RuntimeName = Literal["docker", "namespaces"]
LinksName = Literal["netem", "delay-line"]


class Backends(NamedTuple):
    runtime: RuntimeName
    links: LinksName
