"""The names by which programs know the nodes: `sat77`, `muscat`, `new-york`."""

import re
import unicodedata
from collections.abc import Iterable
from contextlib import suppress
from ipaddress import IPv4Address, ip_address

from starveri.emulation.scheduling.nodes import Nodes
from starveri_agent.protocol import ipv4
from starveri_agent.protocol.addresses import address_text, node_address, node_of

_LONGEST_NAME = 56  # which leaves room for a number within a label's 63
_NO_PLACE_NAME = re.compile(r"(sat)?\d*|0x[0-9a-f]*|localhost")  # a resolver would read a number
_SPELT = str.maketrans({"ø": "o", "ł": "l", "đ": "d", "\u0131": "i", "æ": "ae", "œ": "oe"})
_WORD = re.compile(r"[0-9a-f]*:[0-9a-f]*:[0-9a-f:]+|[a-z0-9.-]+")


class Names:
    def __init__(self, nodes: Nodes, has_ipv4: bool) -> None:
        self.nodes: dict[str, int] = {}
        self._named: set[int] = set()
        self._all, self._has_ipv4 = nodes, has_ipv4

    def add(self, node: int) -> str:
        """The node's lines for `/etc/hosts`, unless it has had them."""
        if node in self._named:
            return ""
        name, is_place = self._all.name_of(node), node in self._all.reserved
        if is_place or self._all.is_station(node):
            name = self._free_name(name, node)
        self.nodes[name] = node
        self._named.add(node)
        lines = f"{address_text(node_address(node))} {name}\n"
        if is_place and self._has_ipv4:
            lines += f"{IPv4Address(ipv4.address(node))} {name}\n"
        return lines

    def nodes_in(self, command: Iterable[str]) -> set[int]:
        """Those whose name or address is a word of it, as in `http://muscat:8080/`."""
        words = {word for argument in command for word in _WORD.findall(argument.lower())}
        return {self.nodes.get(word, _node_at(word)) for word in words} & self._named

    def _free_name(self, given: str, node: int) -> str:
        letters = unicodedata.normalize("NFKD", given.casefold().translate(_SPELT))
        plain = "".join(c for c in letters if not unicodedata.combining(c) and c not in "'\u2019")
        name = re.sub(r"[^a-z0-9]+", "-", plain)[:_LONGEST_NAME].strip("-")
        if _NO_PLACE_NAME.fullmatch(name):
            name = f"place-{name or node}"
        while name in self.nodes:
            name += f"-{node}"
        return name


def _node_at(word: str) -> int:
    """-1 if it is no node's address."""
    with suppress(ValueError):
        address = ip_address(word).packed
        if address in (node_address(node_of(address)), ipv4.address(node_of(address))):
            return node_of(address)
    return -1
