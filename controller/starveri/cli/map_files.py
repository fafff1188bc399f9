"""The options that write a map to a file: a replay, or a picture."""

from __future__ import annotations

import tempfile
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from starveri.cli.options import say
from starveri.cli.ownership import as_output
from starveri.errors import InputError, StarVeriError

if TYPE_CHECKING:
    from starveri.constellation.snapshot import Snapshot
    from starveri.planning.plan import Plan
    from starveri.scenario.model import Scenario

HtmlOption = Annotated[
    Path | None,
    typer.Option(metavar="FILE.html", callback=as_output, help="Also write a replay on the map."),
]
ForceOption = Annotated[bool, typer.Option("--force", help="Overwrite the map's file.")]


def save_picture(
    path: Path,
    overwrite: bool,
    scenario: Scenario,
    snapshot: Snapshot,
    plans: Sequence[Plan],
    whole_world: bool,
) -> None:
    file_format = path.suffix.lower().removeprefix(".")
    if file_format not in ("png", "svg", "pdf"):
        raise InputError(f"{path}: the name must tell the format. End it in .png, .svg or .pdf.")
    _check_target(path, overwrite)
    from starveri.report.map.picture import map_picture

    with noting_missing_letters():
        save(path, map_picture(scenario, snapshot, plans, file_format, whole_world))


@contextmanager
def noting_missing_letters() -> Iterator[None]:
    """One note, in place of matplotlib's warning for each letter."""
    with warnings.catch_warnings(record=True) as caught:
        yield
    if any("missing from" in str(warning.message) for warning in caught):
        say("note: no font here has all the letters of a name. Install one, such as fonts-noto.")


@contextmanager
def replayed(
    scenario: Scenario, results: Path | None, html: Path | None, overwrite: bool = False
) -> Iterator[Path | None]:
    """Where the block must write its results, so that they become `html` if that is wanted."""
    if html is None:
        yield results
        return
    from starveri.report.map.replay import replay_html

    check_page(html, results, overwrite)
    with tempfile.TemporaryDirectory(prefix="starveri-") as folder:
        results = results or Path(folder) / "results"
        yield results
        save(html, replay_html(scenario, results, say=say).encode())


def check_page(html: Path, results: Path | None, overwrite: bool) -> None:
    if results and html.resolve() == results.resolve():
        raise InputError(f"{html}: the page would replace the results. Name another file.")
    _check_target(html, overwrite)


def _check_target(path: Path, overwrite: bool) -> None:
    """Refuse now what `save` could not write, or should not."""
    try:
        if path.is_dir():
            raise InputError(f"{path}: this is a folder. Give the name of a file.")
        if path.exists() and not overwrite:
            raise InputError(f"{path} exists. Remove it, or name another file.")
        if path.exists() and not path.is_file():
            raise InputError(f"{path}: this is not an ordinary file. Name another.")
        tempfile.TemporaryFile(dir=path.parent).close()
    except OSError as error:
        raise InputError(f"{path}: cannot write it: {error.strerror}. Check its folder.") from None


def save(path: Path, content: bytes) -> None:
    """Whole or not at all, so that a full disk leaves an older file as it was."""
    try:
        with tempfile.TemporaryDirectory(dir=path.parent, prefix=".starveri-") as folder:
            draft = Path(folder) / "draft"
            draft.write_bytes(content)
            draft.replace(path)
    except OSError as error:
        raise StarVeriError(f"{path}: cannot write it: {error.strerror}.") from None
    say(f"wrote {path} ({len(content) / 1000:,.0f} kB)")
