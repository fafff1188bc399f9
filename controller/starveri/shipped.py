"""Finds the folders that ship beside the code."""

from pathlib import Path
from typing import Literal


def shipped_folder(name: Literal["topologies", "images"]) -> Path:
    """A wheel carries the folder inside the package; a checkout has it at its root."""
    package = Path(__file__).resolve().parent
    in_checkout = package.parents[1] / name
    if package.parent.name == "controller" and in_checkout.is_dir():
        return in_checkout
    return package / "_shipped" / name
