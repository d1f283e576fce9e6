"""Replacing a set of files in a folder: all of them, or none."""

import os
import shutil
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path


@contextmanager
def replacing(folder: Path, stale: Iterable[str] = ()) -> Iterator[Path]:
    """Yield a folder to write in. When the block succeeds its files move to `folder`, and `stale` ones leave it."""
    folder.mkdir(parents=True, exist_ok=True)
    # Inside the target, so that moving is a rename on one disk.
    with tempfile.TemporaryDirectory(prefix=".jaxval-", dir=folder, ignore_cleanup_errors=True) as scratch:
        new, old = Path(scratch, "new"), Path(scratch, "old")
        new.mkdir()
        old.mkdir()
        yield new
        for file in new.iterdir():
            with file.open("r+b") as written:
                os.fsync(written.fileno())
        names = sorted({file.name for file in new.iterdir()} | set(stale))
        for name in names:
            if (folder / name).exists():
                _keep(folder / name, old / name)
        _swap(folder, new, old, names)


def _keep(file: Path, copy: Path) -> None:
    try:
        copy.hardlink_to(file)
    except OSError:
        shutil.copy2(file, copy)


def _swap(folder: Path, new: Path, old: Path, names: list[str]) -> None:
    incoming = {name for name in names if (new / name).exists()}
    try:
        for name in names:
            _put(new / name, folder / name)
    except BaseException:
        # Such as Ctrl-C, or on Windows a table that is open in a spreadsheet.
        for name in names:
            if not ((new / name) if name in incoming else (folder / name)).exists():
                _put(old / name, folder / name)
        raise


def _put(source: Path, target: Path) -> None:
    if source.exists():
        source.replace(target)
    else:
        target.unlink(missing_ok=True)
