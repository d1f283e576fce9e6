"""Compiled programs kept between runs of the command."""

import contextlib
import os
import stat
import sys
import warnings
from pathlib import Path

from jaxval._errors import warn

MAX_CACHE_BYTES = 512 * 1024**2


def use_compilation_cache() -> None:
    import jax

    if os.environ.get("JAX_COMPILATION_CACHE_DIR") or not (folder := prepare_cache()):
        return
    jax.config.update("jax_compilation_cache_dir", str(folder))
    # A study compiles many small programs, which together take longer than its simulation.
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    jax.config.update("jax_persistent_cache_min_entry_size_bytes", -1)
    # An entry that cannot be read or written is compiled afresh, which changes no result.
    warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")


def prepare_cache() -> Path | None:
    """The cache's folder, made and trimmed, or None where there can be none."""
    chosen = os.environ.get("JAXVAL_CACHE_DIR")
    if chosen is not None and chosen.strip().lower() in ("", "off"):
        return None
    try:
        root = Path(chosen).expanduser() if chosen else _user_cache() / "jaxval"
        # A folder of our own inside the chosen one, since trimming deletes files.
        folder = root / "compiled"
        for level in (root, folder):
            level.mkdir(mode=0o700, parents=True, exist_ok=True)
            if not _private(level):
                warn(
                    f"Other users own or can write to {level}, so compiled programs are not cached there. "
                    "Set JAXVAL_CACHE_DIR to a folder of your own."
                )
                return None
        folder.chmod(0o700)
        _trim(folder)
    except (OSError, RuntimeError):
        return None
    return folder


def _user_cache() -> Path:
    if sys.platform == "win32":
        return Path(os.environ.get("LOCALAPPDATA") or Path.home() / "AppData" / "Local")
    if (shared := Path(os.environ.get("XDG_CACHE_HOME", ""))).is_absolute():
        return shared
    return Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache")


def _private(folder: Path) -> bool:
    """The cache holds machine code, so whoever can write to it can run anything as this user."""
    if sys.platform == "win32":
        return True
    status = folder.stat()
    return status.st_uid == os.getuid() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


def _trim(folder: Path) -> None:
    entries = []
    for file in folder.glob("*-cache"):
        # Another run may be trimming too.
        with contextlib.suppress(FileNotFoundError):
            status = file.stat()
            entries.append((max(status.st_atime, status.st_mtime), status.st_size, file))
    kept = 0
    for _, size, file in sorted(entries, reverse=True):
        kept += size
        if kept > MAX_CACHE_BYTES or not size:
            file.unlink(missing_ok=True)
