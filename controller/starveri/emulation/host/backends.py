"""The names of what a network can run on. It imports nothing, as `--help` lists them."""

from typing import Literal, NamedTuple

RuntimeName = Literal["docker", "namespaces", "swarm"]
LinksName = Literal["netem", "ebpf", "delay-line"]
DatapathName = Literal["compiled", "python"]


class Backends(NamedTuple):
    runtime: RuntimeName
    links: LinksName
    datapath: DatapathName
