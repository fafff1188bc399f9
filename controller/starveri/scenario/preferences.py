"""Tells a default, which the planner may give up, from the same value set by a user.

The mark is the value's type, so it survives `dataclasses.replace` and pickling, and is gone as soon
as a program puts a value of its own in its place.
"""

from typing import Any, TypeVar, cast

_Value = TypeVar("_Value", int, float, str)


class _Preference:
    __slots__ = ()


class _PreferredInt(int, _Preference):
    __slots__ = ()


class _PreferredFloat(float, _Preference):
    __slots__ = ()


class _PreferredStr(str, _Preference):
    __slots__ = ()


_MARKED: dict[type, type] = {int: _PreferredInt, float: _PreferredFloat, str: _PreferredStr}


def preferred(value: _Value) -> _Value:
    return cast(_Value, _MARKED[type(value)](value))


def is_preferred(value: object) -> bool:
    return isinstance(value, _Preference)


def plain(value: Any) -> Any:
    """Without the mark, for libraries that know only the built-in types."""
    return type(value).__bases__[0](value) if is_preferred(value) else value


def repr_with_preferences(settings: object) -> str:
    """Kept results are named by a repr, which must differ wherever the plans can."""
    shown = (
        f"{name}={f'preferred({value!r})' if is_preferred(value) else repr(value)}"
        for name, value in vars(settings).items()
    )
    return f"{type(settings).__name__}({', '.join(shown)})"
