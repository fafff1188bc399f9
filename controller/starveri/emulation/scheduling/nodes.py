"""The nodes' numbers: satellites go by their ids, and ground nodes come after them."""

from collections.abc import Iterable

from starveri.emulation.host.interface import NodeKind, NodeSpec
from starveri.errors import InputError
from starveri.planning.legs import Node
from starveri.scenario.model import Flow, Place

Path = tuple[int, ...]  # of nodes
Direction = tuple[int, int]  # the source's and the destination's node


class Nodes:
    def __init__(self, satellite_count: int) -> None:
        self.satellite_count = satellite_count
        self.of_place: dict[Place, int] = {}
        self.places: dict[int, Place] = {}

    def __len__(self) -> int:
        return self.satellite_count + len(self.places)

    def add(self, place: Place) -> None:
        if place not in self.of_place:
            node = len(self)
            self.places[node], self.of_place[place] = place, node

    def kind(self, node: int) -> NodeKind:
        return NodeKind.SATELLITE if node < self.satellite_count else NodeKind.GROUND

    def specs(self, nodes: Iterable[int]) -> list[NodeSpec]:
        return [NodeSpec(node, self.kind(node)) for node in nodes]

    def name_of(self, node: int) -> str:
        return self.places[node].name if node in self.places else f"sat{node}"

    def direction(self, flow: Flow) -> Direction:
        return self.of_place[flow.src], self.of_place[flow.dst]

    def numbered(self, nodes: Iterable[Node]) -> Path:
        try:
            return tuple([self.of_place[n] if isinstance(n, Place) else n for n in nodes])
        except KeyError as error:
            raise InputError(f"the attack names {error.args[0].name}, which has no node.") from None
