"""The cores and accelerators that share a simulation."""

import os

import jax

from jaxval._errors import warn

# An accelerator wants many more paths in flight than a core's cache holds.
_ACCELERATOR_FACTOR = 32
_FEW_PATHS = 64


def use_all_cores() -> None:
    """Give JAX one CPU device a core, so that simulations use them all. Call it before any other use of JAX."""
    if jax.config.values["jax_num_cpu_devices"] > 0 or "device_count" in os.environ.get("XLA_FLAGS", ""):
        return
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    try:
        jax.config.update("jax_num_cpu_devices", cores)
    except RuntimeError:
        warn("JAX has already started with one CPU device. Call jaxval.use_all_cores() first to use every core.")


def chunk_size(cpu_chunk: int, paths: int) -> int:
    """Paths that one device takes at a time. Each size is a program, so only a run of very few paths has its own."""
    if paths <= _FEW_PATHS:
        return min(cpu_chunk, 2 if paths <= 4 else _FEW_PATHS // 2)
    return cpu_chunk if jax.default_backend() == "cpu" else cpu_chunk * _ACCELERATOR_FACTOR
