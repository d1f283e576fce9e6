"""Progress on standard error: a bar where that is a terminal, and in a log a line now and then."""

import sys
import threading
import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager

from jaxval._progress import listen_to_progress
from jaxval._spelling import printable

_SECONDS_BETWEEN_LOG_LINES = 10.0


def showing_progress() -> AbstractContextManager[None]:
    return _bar() if sys.stderr.isatty() else _log_lines()


@contextmanager
def _bar() -> Iterator[None]:
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn

    columns = TextColumn("{task.description}", markup=False), BarColumn(), TaskProgressColumn(), TimeElapsedColumn()
    with Progress(*columns, console=Console(stderr=True), transient=True, refresh_per_second=5) as bar:
        rows = {"": bar.add_task("Starting", total=None)}
        turn = threading.Lock()

        def show(task: str, done: int, total: int | None) -> None:
            """Tasks that run side by side each have a row. One of unknown length lasts until another begins."""
            with turn:
                if task not in rows:
                    over = {row.id for row in bar.tasks if row.total is None or row.completed >= row.total}
                    for name in [name for name, row in rows.items() if row in over]:
                        bar.remove_task(rows.pop(name))
                    rows[task] = bar.add_task(printable(task), total=total)
                bar.update(rows[task], completed=done, total=total)

        with listen_to_progress(show):
            yield


@contextmanager
def _log_lines() -> Iterator[None]:
    """Written by a thread of their own, so that they go on during one long compiled call."""
    latest, began, ended = "Starting", time.monotonic(), threading.Event()

    def note(task: str, done: int, total: int | None) -> None:
        nonlocal latest
        latest = printable(task) + (f": {done / total:.0%}" if total else "")

    def write() -> None:
        while not ended.wait(_SECONDS_BETWEEN_LOG_LINES):
            print(f"{latest} ({time.monotonic() - began:.0f} s)", file=sys.stderr, flush=True)

    writer = threading.Thread(target=write, daemon=True)
    writer.start()
    try:
        with listen_to_progress(note):
            yield
    finally:
        ended.set()
        writer.join()
