"""The nodes' numbers: satellites and relay stations go by their ids, and places come after."""

from collections.abc import Iterable, Iterator

from starveri.emulation.host.interface import NodeKind, NodeSpec
from starveri.errors import InputError
from starveri.planning.legs import Node
from starveri.scenario.model import Flow, Place, Program, Scenario
from starveri_agent.protocol.addresses import MAX_NODE

Path = tuple[int, ...]  # of nodes
Direction = tuple[int, int]  # the source's and the destination's node


class Nodes:
    def __init__(self, scenario: Scenario) -> None:
        self.router_count = scenario.router_count
        self.of_place: dict[Place, int] = {}  # those that run
        self.places: dict[int, Place] = {}
        self.reserved: dict[int, Place] = {}  # those too that have a number and wait to be started
        self._numbers: dict[Place, int] = {}
        self._scenario = scenario

    def __len__(self) -> int:
        return self.router_count + len(self.places)

    def __contains__(self, node: int) -> bool:
        return node in range(self.router_count) or node in self.places

    def __iter__(self) -> Iterator[int]:
        return iter([*range(self.router_count), *self.places])

    def reserve(self, place: Place) -> int:
        if place not in self._numbers:
            if (node := self.router_count + len(self._numbers)) > MAX_NODE:
                raise InputError(f"a live network has room for {MAX_NODE + 1} nodes.")
            self.reserved[node], self._numbers[place] = place, node
        return self._numbers[place]

    def add(self, place: Place) -> None:
        node = self.reserve(place)
        self.places[node], self.of_place[place] = place, node

    def kind(self, node: int) -> NodeKind:
        """A relay station forwards and stamps as a satellite does."""
        return NodeKind.SATELLITE if node < self.router_count else NodeKind.GROUND

    def is_station(self, node: int) -> bool:
        return self._scenario.satellite_count <= node < self.router_count

    def programs(self, node: int) -> list[Program]:
        programs = () if self.is_station(node) else self._scenario.programs
        return [program for program in programs if program.is_on(self.reserved.get(node, node))]

    def specs(self, nodes: Iterable[int]) -> list[NodeSpec]:
        """Of several images for one node, the last counts."""
        specs = []
        for node in nodes:
            programs = self.programs(node)
            image = next((program.image for program in programs[::-1] if program.image), None)
            mounts = {mount.target: mount for program in programs for mount in program.files}
            outermost_first = tuple([mounts[target] for target in sorted(mounts)])
            specs.append(NodeSpec(node, self.kind(node), image, outermost_first))
        return specs

    def name_of(self, node: int) -> str:
        return (
            self.reserved[node].name if node in self.reserved else self._scenario.router_name(node)
        )

    def direction(self, flow: Flow) -> Direction:
        return self.of_place[flow.src], self.of_place[flow.dst]

    def numbered(self, nodes: Iterable[Node]) -> Path:
        try:
            return tuple([self.of_place[n] if isinstance(n, Place) else n for n in nodes])
        except KeyError as error:
            raise InputError(f"the attack names {error.args[0].name}, which has no node.") from None
