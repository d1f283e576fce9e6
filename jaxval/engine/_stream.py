"""Run a kernel over any number of paths, a chunk at a time on every device, keeping sums and a bounded sample."""

import functools
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, PartitionSpec

from jaxval._errors import InputError
from jaxval._fusion import compile_kernel
from jaxval._precision import to_working, working_in
from jaxval._progress import report_progress
from jaxval.engine._devices import chunk_size, gather_from_processes
from jaxval.engine._estimate import Estimate, Moments
from jaxval.engine._noise import Noise, Stream, seed_key
from jaxval.engine._sampling import Sampling

# Quantiles and histograms come from at most this many paths, and fewer where a path's sample is large.
KEPT_PATHS = 2**17
_KEPT_NUMBERS = 2**24

# Takes its arguments and the noise of a chunk; returns named arrays with the chunk's paths on the last axis.
Kernel = Callable[[Any, Noise], dict[str, jax.Array]]


@dataclass(frozen=True)
class Streamed:
    estimates: dict[str, Estimate]
    samples: dict[str, np.ndarray]


def stream(
    kernel: Kernel,
    arguments: Any,
    sampling: Sampling,
    *,
    keep: Collection[str] = (),
    cpu_chunk: int = 2048,
    family: Stream = Stream.VALUE,
    task: str = "Simulating",
) -> Streamed:
    """Average each output of `kernel`. `cpu_chunk` is the number of paths whose work fits a core's cache."""
    chunk = sampling.chunk or chunk_size(cpu_chunk, sampling.paths)
    totals: dict[str, Moments] = {}
    kept: list[tuple[int, dict[str, np.ndarray]]] = []
    with working_in(sampling.precision):
        for first, outputs in _chunks(kernel, arguments, sampling, chunk, family):
            _add(totals, {name: Moments.of(draws, sampling.antithetic) for name, draws in outputs.items()})
            room = _paths_to_keep([outputs[name] for name in keep]) - first
            if room > 0:
                kept.append((first, {name: np.array(outputs[name][..., :room], dtype=float) for name in keep}))
            report_progress(task, min(first + chunk, sampling.paths), sampling.paths)
    shares = gather_from_processes((totals, kept))
    totals = {}
    for share, _ in shares:
        _add(totals, share)
    kept = sorted((piece for _, pieces in shares for piece in pieces), key=lambda piece: piece[0])
    _require_finite(totals, sampling)
    samples = {name: np.concatenate([piece[name] for _, piece in kept], axis=-1) for name in keep}
    return Streamed({name: moments.estimate() for name, moments in totals.items()}, samples)


def _add(totals: dict[str, Moments], more: dict[str, Moments]) -> None:
    for name, moments in more.items():
        totals[name] = totals[name].merged(moments) if name in totals else moments


def _paths_to_keep(samples: list[np.ndarray]) -> int:
    numbers = sum(sample[..., 0].size for sample in samples)
    return min(KEPT_PATHS, max(2, _KEPT_NUMBERS // max(numbers, 1) // 2 * 2))


def _require_finite(totals: dict[str, Moments], sampling: Sampling) -> None:
    if broken := [name for name, moments in totals.items() if not np.isfinite(moments.squares).all()]:
        remedy = ", or set precision to 'float64'" if sampling.precision == "float32" else ""
        raise InputError(
            f"The simulation gave numbers that are not finite, in {', '.join(broken[:4])}. "
            f"Check that the model's parameters are stable and its caps are set{remedy}."
        )


def _chunks(
    kernel: Kernel, arguments: Any, sampling: Sampling, chunk: int, family: Stream
) -> Iterator[tuple[int, dict[str, np.ndarray]]]:
    """This process's chunks in order: the first path of each, and its outputs."""
    devices = tuple(jax.local_devices())
    mesh = Mesh(np.array(devices), ("device",))
    dynamic, static = eqx.partition(to_working(arguments), eqx.is_array)
    leaves, structure = jax.tree.flatten(static)
    run = _compiled(kernel, tuple(leaves), structure, mesh, chunk, sampling.antithetic)
    everywhere = jax.NamedSharding(mesh, PartitionSpec())
    dynamic, key = jax.device_put((dynamic, seed_key(sampling.seed, family)), everywhere)
    batch = chunk * len(devices)

    def collect(start: int, outputs: dict[str, jax.Array]) -> Iterator[tuple[int, dict[str, np.ndarray]]]:
        arrays = {name: np.asarray(output) for name, output in outputs.items()}
        for device, first in enumerate(range(start, min(start + batch, sampling.paths), chunk)):
            yield first, {name: array[device, ..., : sampling.paths - first] for name, array in arrays.items()}

    # The next batch is already running while the host sums the last one.
    running = None
    for start in range(batch * jax.process_index(), sampling.paths, batch * jax.process_count()):
        started = start, run(dynamic, key, np.arange(start, start + batch, chunk, dtype=np.uint32))
        if running:
            yield from collect(*running)
        running = started
    if running:
        yield from collect(*running)


@functools.lru_cache(maxsize=64)
def _compiled(kernel: Kernel, leaves: tuple, structure: Any, mesh: Mesh, chunk: int, antithetic: bool) -> Callable:
    def on_device(dynamic: Any, key: jax.Array, first: jax.Array) -> dict[str, jax.Array]:
        arguments = eqx.combine(dynamic, jax.tree.unflatten(structure, leaves))
        noise = Noise(key, first + jnp.arange(chunk, dtype=jnp.uint32), antithetic)
        return {name: output[None] for name, output in kernel(arguments, noise).items()}

    shared, split = PartitionSpec(), PartitionSpec("device")
    sharded = jax.shard_map(on_device, mesh=mesh, in_specs=(shared, shared, split), out_specs=split, check_vma=False)
    return compile_kernel(sharded)
