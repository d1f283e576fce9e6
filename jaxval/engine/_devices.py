"""The cores and accelerators that share a simulation."""

import os
from collections.abc import Callable

import jax
import numpy as np

from jaxval._errors import warn
from jaxval.engine._distributed import gather

_FEW_PATHS = 64
# An accelerator's chunk is a power of two in this range. At the top, each kernel outlasts its launch.
_LEAST_CHUNK, _MOST_CHUNK = 2**6, 2**20
# Of the free memory. The rest is for the last chunk's outputs, and for gaps between buffers.
_USABLE_SHARE = 0.6
# For a device that does not say what it has.
_ASSUMED_BYTES = 4 * 2**30


def use_all_cores() -> None:
    """Give JAX one CPU device a core, so that simulations use them all. Call it before any other use of JAX.

    Example:
        >>> jaxval.use_all_cores()  # doctest: +SKIP
    """
    if jax.config.values["jax_num_cpu_devices"] > 0 or "device_count" in os.environ.get("XLA_FLAGS", ""):
        return
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    try:
        jax.config.update("jax_num_cpu_devices", cores)
    except RuntimeError:
        warn("JAX has already started with one CPU device. Call jaxval.use_all_cores() first to use every core.")


def chunk_size(cpu_chunk: int, paths: int, bytes_for: Callable[[int], int]) -> int:
    """Paths that one device takes at a time. Each size is a program, so few sizes are used.

    `bytes_for(chunk)` is the memory that the compiled kernel needs. Only an accelerator asks for it.
    """
    if paths <= _FEW_PATHS:
        return min(cpu_chunk, 2 if paths <= 4 else _FEW_PATHS // 2)
    if jax.default_backend() == "cpu":
        return cpu_chunk
    room = _USABLE_SHARE * free_bytes() / bytes_for(cpu_chunk) * cpu_chunk
    wanted = 4 ** np.ceil(np.log2(paths / jax.device_count()) / 2)
    chunk = np.clip(min(2 ** np.floor(np.log2(max(room, 1))), max(wanted, 4**7)), _LEAST_CHUNK, _MOST_CHUNK)
    return int(min(share["chunk"] for share in gather({"chunk": np.asarray(chunk)})))


def free_bytes() -> int:
    """On the fullest of this process's devices."""
    statistics = [device.memory_stats() or {} for device in jax.local_devices()]
    return min(each.get("bytes_limit", _ASSUMED_BYTES) - each.get("bytes_in_use", 0) for each in statistics)
