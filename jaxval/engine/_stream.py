"""Run a kernel over any number of paths, a chunk at a time on every device, keeping sums and a bounded sample."""

import functools
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass, fields
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, PartitionSpec

from jaxval._errors import InputError
from jaxval._estimate import Estimate, Moments
from jaxval._fusion import compile_kernel
from jaxval._precision import to_working, working_in
from jaxval._progress import report_progress
from jaxval.engine._devices import chunk_size
from jaxval.engine._distributed import gather
from jaxval.engine._noise import Noise, Stream, seed_key
from jaxval.engine._sampling import Sampling

# Quantiles and histograms come from at most this many paths, and fewer where a path's sample is large.
KEPT_PATHS = 2**17
_KEPT_NUMBERS = 2**24

# Takes its arguments and the noise of a chunk; returns named arrays with the chunk's paths on the last axis.
Kernel = Callable[[Any, Noise], dict[str, jax.Array]]
# Pieces of the sample, by their first path and their name.
Kept = dict[tuple[int, str], np.ndarray]
_PARTS = tuple(field.name for field in fields(Moments))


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
    kept_paths: int = KEPT_PATHS,
    cpu_chunk: int = 2048,
    rounds: int = 1,
    family: Stream = Stream.VALUE,
    task: str = "Simulating",
) -> Streamed:
    """Average each output of `kernel`. `cpu_chunk` is the number of paths whose work fits a core's cache.

    A device takes up to `rounds` chunks in one call, which spares a kernel with a large workspace allocating it anew.
    """
    chunk = sampling.chunk or chunk_size(cpu_chunk, sampling.paths)
    totals: dict[str, Moments] = {}
    kept: Kept = {}
    # What overflows is refused below, by name.
    with working_in(sampling.precision), np.errstate(invalid="ignore", over="ignore"):
        for first, outputs in _chunks(kernel, arguments, sampling, chunk, rounds, family):
            _add(totals, {name: Moments.of(draws, sampling.antithetic, first) for name, draws in outputs.items()})
            room = min(kept_paths, _paths_to_keep([outputs[name] for name in keep])) - first
            if room > 0:
                kept |= {(first, name): np.array(outputs[name][..., :room]) for name in keep}
            report_progress(task, min(first + chunk, sampling.paths), sampling.paths)
    if jax.process_count() > 1:
        totals, kept = _pooled(totals, kept, f"{sampling} in chunks of {chunk}")
    _require_finite(totals, sampling)
    pieces = {name: [kept[key] for key in sorted(kept) if key[1] == name] for name in keep}
    samples = {name: np.concatenate(parts, axis=-1, dtype=float) for name, parts in pieces.items()}
    return Streamed({name: moments.estimate() for name, moments in totals.items()}, samples)


def _pooled(totals: dict[str, Moments], kept: Kept, work: str) -> tuple[dict[str, Moments], Kept]:
    """The sums and samples of all processes together."""
    share = {f"{part} {name}": getattr(moments, part) for name, moments in totals.items() for part in _PARTS}
    share |= {f"{first} {name}": piece for (first, name), piece in kept.items()}
    totals, kept = {}, {}
    for arrays in gather(share | {"work": np.array(work)}):
        if (other := str(arrays.pop("work"))) != work:
            raise InputError(f"The processes disagree on their work: {work}, and {other}. Give all the same case.")
        keys = [key.split(" ", 1) for key in arrays]
        summed = [name for part, name in keys if part == _PARTS[0]]
        parts: dict[str, list] = {name: [arrays[f"{part} {name}"] for part in _PARTS] for name in summed}
        _add(totals, {name: Moments(*numbers) for name, numbers in parts.items()})
        kept |= {(int(part), name): arrays[f"{part} {name}"] for part, name in keys if part not in _PARTS}
    return totals, kept


def _add(totals: dict[str, Moments], more: dict[str, Moments]) -> None:
    for name, moments in more.items():
        totals[name] = totals[name].merged(moments) if name in totals else moments


def _paths_to_keep(samples: list[np.ndarray]) -> int:
    numbers = sum(sample[..., 0].size for sample in samples)
    return max(2, _KEPT_NUMBERS // max(numbers, 1) // 2 * 2)


def _require_finite(totals: dict[str, Moments], sampling: Sampling) -> None:
    if broken := [name for name, moments in totals.items() if not np.isfinite(moments.squares).all()]:
        remedy = ", or set precision to 'float64'" if sampling.precision == "float32" else ""
        raise InputError(
            f"The simulation gave numbers that are not finite, in {', '.join(broken[:4])}. "
            f"Check that the model's parameters are stable and its caps are set{remedy}."
        )


def _chunks(
    kernel: Kernel, arguments: Any, sampling: Sampling, chunk: int, rounds: int, family: Stream
) -> Iterator[tuple[int, dict[str, np.ndarray]]]:
    """This process's chunks in order: the first path of each, and its outputs."""
    devices = tuple(jax.local_devices())
    mesh = Mesh(np.array(devices), ("device",))
    dynamic, static = eqx.partition(to_working(arguments), eqx.is_array)
    leaves, structure = jax.tree.flatten(static)
    run = _compiled(kernel, tuple(leaves), structure, mesh, chunk, rounds, sampling.antithetic)
    everywhere = jax.NamedSharding(mesh, PartitionSpec())
    dynamic, key = jax.device_put((dynamic, seed_key(sampling.seed, family)), everywhere)
    firsts = range(chunk * jax.process_index(), sampling.paths, chunk * jax.process_count())

    def collect(batch: range, outputs: dict[str, jax.Array]) -> Iterator[tuple[int, dict[str, np.ndarray]]]:
        arrays = {name: np.asarray(output) for name, output in outputs.items()}
        for place, first in enumerate(batch):
            row = place % len(devices) * rounds + place // len(devices)
            yield first, {name: array[row, ..., : sampling.paths - first] for name, array in arrays.items()}

    # The next batch is already running while the host sums the last one.
    running = None
    for place in range(0, len(firsts), len(devices) * rounds):
        batch = firsts[place : place + len(devices) * rounds]
        grid = np.resize(batch, (rounds, len(devices))).T.astype(np.uint32)
        started = batch, run(dynamic, key, np.int32(-(-len(batch) // len(devices))), grid.ravel())
        if running:
            yield from collect(*running)
        running = started
    if running:
        yield from collect(*running)


@functools.lru_cache(maxsize=64)
def _compiled(
    kernel: Kernel, leaves: tuple, structure: Any, mesh: Mesh, chunk: int, rounds: int, antithetic: bool
) -> Callable:
    def on_device(dynamic: Any, key: jax.Array, used: jax.Array, firsts: jax.Array) -> dict[str, jax.Array]:
        arguments = eqx.combine(dynamic, jax.tree.unflatten(structure, leaves))

        def one_chunk(first: jax.Array) -> dict[str, jax.Array]:
            noise = Noise(key, first + jnp.arange(chunk, dtype=jnp.uint32), antithetic)
            return {name: output[None] for name, output in kernel(arguments, noise).items()}

        if rounds == 1:
            return one_chunk(firsts[0])
        traced_once = jax.jit(one_chunk)

        def fill(row: jax.Array, outputs: dict[str, jax.Array]) -> dict[str, jax.Array]:
            return {name: outputs[name].at[row].set(new[0]) for name, new in traced_once(firsts[row]).items()}

        shapes = traced_once.eval_shape(firsts[0])
        blank = {name: jnp.zeros((rounds, *like.shape[1:]), like.dtype) for name, like in shapes.items()}
        return jax.lax.fori_loop(0, used, fill, blank)

    shared, split = PartitionSpec(), PartitionSpec("device")
    specs = (shared, shared, shared, split)
    sharded = jax.shard_map(on_device, mesh=mesh, in_specs=specs, out_specs=split, check_vma=False)
    return compile_kernel(sharded, mesh.size)
