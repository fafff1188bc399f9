"""Shows how far a long command has come."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager


@contextmanager
def progress_bars(
    line: str, lines: int, **totals: int
) -> Iterator[Callable[[str, int, int], None]]:
    """A bar for each stage. Where no terminal shows bars, that many `line`s for each.

    Stages whose `totals` are given show the time that is left. Others are announced as they begin.
    """
    from rich import console, progress

    screen = console.Console(stderr=True)
    clock = progress.TimeRemainingColumn() if totals else progress.TimeElapsedColumn()
    columns = "{task.description}", progress.BarColumn(), progress.MofNCompleteColumn(), clock
    with progress.Progress(*columns, console=screen, disable=not screen.is_terminal) as bars:
        tasks = {stage: bars.add_task(stage, total=total) for stage, total in totals.items()}

        def show(stage: str, done: int, total: int) -> None:
            is_first = stage not in tasks
            if is_first:
                tasks[stage] = bars.add_task(stage, total=total)
            bars.update(tasks[stage], completed=done)
            if bars.disable and (is_first or lines * done // total > lines * (done - 1) // total):
                print(line.format(stage=stage, done=done, total=total), file=sys.stderr)

        yield show
