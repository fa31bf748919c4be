"""A progress bar on standard error that appears only once a job has proved long."""

import contextlib
import sys
import time
from collections.abc import Callable, Iterator
from importlib.util import find_spec

from .files import printable

_PATIENCE = 3.0
_PLAIN_INTERVAL = 10.0


@contextlib.contextmanager
def progress_bar(title: str, total: int | None, show: bool | None = None) -> Iterator[Callable[..., None]]:
    """Yields `advance(amount=1, note="")`. `show` forces the bar on or off. A log file gets plain lines."""
    from rich.console import Console
    from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeElapsedColumn

    console = Console(stderr=True)
    columns = (
        TextColumn("{task.description}", markup=False),
        BarColumn(),
        MofNCompleteColumn(),
        TimeElapsedColumn(),
    )
    bar = Progress(*columns, console=console, transient=True, redirect_stdout=False)
    task = bar.add_task(printable(title), total=total)
    due = time.monotonic() + (0 if show else _PATIENCE)
    printed: set[str] = set()

    def advance(amount: int = 1, note: str = "") -> None:
        nonlocal due
        text = printable(f"{title}: {note}" if note else title)
        bar.update(task, advance=amount, description=text)
        if show is False or time.monotonic() < due:
            return
        due = time.monotonic() + _PLAIN_INTERVAL
        if console.is_terminal or (console.is_jupyter and find_spec("ipywidgets")):
            bar.start()
        elif total or text not in printed:
            # With no total to count towards, each stage is told once.
            printed.add(text)
            print(f"{text} ({bar.tasks[0].completed:.0f}{f'/{total}' if total else ''})", file=sys.stderr)

    try:
        yield advance
    finally:
        if bar.live.is_started:
            bar.stop()
