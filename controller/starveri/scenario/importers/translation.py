"""What importers share: taking another emulator's keys one by one, and naming those left."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from starveri.errors import InputError
from starveri.scenario.formats.names import fold, quoted
from starveri.scenario.formats.tables import parse_number


@dataclass
class Translation:
    emulator: str  # empty for a file of our own
    document: dict[str, Any] = field(default_factory=dict)
    origins: dict[str, str] = field(default_factory=dict)  # our key to theirs, for messages
    notes: list[str] = field(default_factory=list)

    def put(self, ours: str, theirs: str, value: Any) -> None:
        """Set one of our dotted keys, unless the value is None."""
        self.origins[ours] = theirs
        if value is not None:
            *tables, key = ours.split(".")
            table = self.document
            for part in tables:
                table = table.setdefault(part, {})
            table[key] = value


class Section:
    """A table that remembers which of its keys were used."""

    def __init__(self, values: dict[str, Any], prefix: str = "") -> None:
        self.prefix = prefix
        self.left = dict(values)

    def take(self, *names: str) -> tuple[str, Any]:
        """The key as the file spells it, and its value: None if it is absent."""
        wanted = set(map(fold, names))
        keys = [key for key in self.left if fold(key) in wanted]
        values = [self.left.pop(key) for key in keys]
        if any(value != values[0] for value in values[1:]):
            raise InputError(f"{' and '.join(map(quoted, keys))} disagree. Keep one of them.")
        usual = names[-1] if self.prefix else names[0]
        return self.prefix + quoted(keys[0] if keys else usual), values[0] if keys else None

    def take_required(self, *names: str) -> tuple[str, Any]:
        key, value = self.take(*names)
        if value is None:
            raise InputError(f"{key}: this key is missing. Add it.")
        return key, value

    def unused(self, keys_by_reason: Mapping[str, Sequence[str]]) -> list[str]:
        reasons = {fold(key): why for why, keys in keys_by_reason.items() for key in keys}
        groups: dict[str, list[str]] = {}
        for key in self.left:
            why = reasons.get(fold(key), "StarVeri has no such setting")
            groups.setdefault(why, []).append(self.prefix + quoted(key))
        return [f"unused: {', '.join(keys)} ({why})." for why, keys in groups.items()]


def as_number(value: Any) -> Any:
    """Numbers in quotes count too. Anything else is left for the schema to refuse."""
    if isinstance(value, str) and (number := parse_number(value)) is not None:
        # "1,200" could be 1200 or 1.2.
        value = value if len(value.strip().partition(",")[2]) == 3 else number
    return int(value) if isinstance(value, float) and value.is_integer() else value
