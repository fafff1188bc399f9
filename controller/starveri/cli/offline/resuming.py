"""The output folder of a command that keeps its finished work, and resumes."""

from __future__ import annotations

import signal
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from starveri.cli.options import say
from starveri.errors import StarVeriError

if TYPE_CHECKING:
    from starveri.report.output_folder import OutputFolder


@contextmanager
def resumable(output: Path, command: str) -> Iterator[OutputFolder]:
    """Turns a signal or a fault of the disk into a message that says how to go on."""
    from starveri.report.output_folder import OutputFolder

    folder = OutputFolder(output, command)
    folder.check()
    before = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        yield folder
    except KeyboardInterrupt:
        raise StarVeriError(
            f"interrupted. Finished work is kept in {output}: run the same command to resume."
        ) from None
    except BrokenPipeError:
        raise
    except OSError as error:
        raise StarVeriError(
            f"{error.filename or output}: {error.strerror or error}. Finished work is kept."
            " Check the folder's room and permissions, then run the same command to resume."
        ) from None
    finally:
        signal.signal(signal.SIGTERM, before)
        if folder.set_aside_in:
            say(f"note: results that were out of date or edited are now in {folder.set_aside_in}")
