"""Run a kernel over any number of paths, a chunk at a time on every device, keeping sums and a bounded sample."""

from collections.abc import Callable, Collection, Iterator
from concurrent.futures import Future
from dataclasses import dataclass, fields
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, PartitionSpec

from jaxval._errors import InputError
from jaxval._estimate import Estimate, Moments
from jaxval._precision import to_working, working_in
from jaxval._programs import start_compiled
from jaxval._progress import report_progress
from jaxval._threads import awaited
from jaxval.engine._devices import chunk_size
from jaxval.engine._distributed import gather, require_agreement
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
    report_progress(task, 0, sampling.paths)
    # What overflows is refused below, by name.
    with working_in(sampling.precision), np.errstate(invalid="ignore", over="ignore"):
        for first, outputs in _chunks(kernel, arguments, sampling, chunk, rounds, family):
            _add(totals, {name: Moments.of(draws, sampling.antithetic, first) for name, draws in outputs.items()})
            room = min(kept_paths, _paths_to_keep([outputs[name] for name in keep])) - first
            if room > 0:
                kept |= {(first, name): np.array(outputs[name][..., :room]) for name in keep}
            report_progress(task, min(first + chunk, sampling.paths), sampling.paths)
    if jax.process_count() > 1:
        _require_same_shares(sampling, chunk)
        totals, kept = _pooled(totals, kept)
    _require_finite({name: moments.squares for name, moments in totals.items()}, sampling)
    pieces = {name: [kept[key] for key in sorted(kept) if key[1] == name] for name in keep}
    samples = {name: np.concatenate(parts, axis=-1, dtype=float) for name, parts in pieces.items()}
    return Streamed({name: moments.estimate() for name, moments in totals.items()}, samples)


def stream_sums(
    kernel: Kernel, arguments: Any, sampling: Sampling, *, cpu_chunk: int, task: str
) -> dict[str, np.ndarray]:
    """The totals, in float64, of a kernel that sums over its own chunk and leaves a last axis of length one."""
    chunk = sampling.chunk or chunk_size(cpu_chunk, sampling.paths)
    totals: dict[str, Any] = {}
    report_progress(task, 0, sampling.paths)
    with working_in(sampling.precision), np.errstate(invalid="ignore", over="ignore"):
        for first, outputs in _chunks(kernel, arguments, sampling, chunk, 1, Stream.VALUE):
            totals = {name: totals.get(name, 0.0) + sums[..., 0].astype(float) for name, sums in outputs.items()}
            report_progress(task, min(first + chunk, sampling.paths), sampling.paths)
    _require_same_shares(sampling, chunk)
    shares = gather(totals)
    totals = {name: sum(share[name] for share in shares if share) for name in shares[0]}
    _require_finite(totals, sampling)
    return totals


def _require_same_shares(sampling: Sampling, chunk: int) -> None:
    work = {"the sampling": str(sampling), "the chunk": str(chunk)}
    require_agreement(work, "Give all the same case, and set valuation.chunk where their devices differ.")


def _pooled(totals: dict[str, Moments], kept: Kept) -> tuple[dict[str, Moments], Kept]:
    """The sums and samples of all processes together."""
    share = {f"{part} {name}": getattr(moments, part) for name, moments in totals.items() for part in _PARTS}
    share |= {f"{first} {name}": piece for (first, name), piece in kept.items()}
    totals, kept = {}, {}
    for arrays in gather(share):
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


def _require_finite(totals: dict[str, np.ndarray], sampling: Sampling) -> None:
    if broken := [name for name, total in totals.items() if not np.isfinite(total).all()]:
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
    run = _OnDevices(kernel, devices, chunk, rounds, sampling.antithetic)
    arrays, others = eqx.partition((to_working(arguments), seed_key(sampling.seed, family)), eqx.is_array)
    arrays = jax.device_put(arrays, jax.NamedSharding(run.mesh, PartitionSpec()))
    firsts = range(chunk * jax.process_index(), sampling.paths, chunk * jax.process_count())

    def collect(batch: range, running: Future) -> Iterator[tuple[int, dict[str, np.ndarray]]]:
        outputs = {name: np.asarray(output) for name, output in awaited(running).items()}
        for place, first in enumerate(batch):
            row = place % len(devices) * rounds + place // len(devices)
            yield first, {name: array[row, ..., : sampling.paths - first] for name, array in outputs.items()}

    # The next batch is already running while the host sums the last one.
    last: tuple[range, Future] | None = None
    for place in range(0, len(firsts), len(devices) * rounds):
        batch = firsts[place : place + len(devices) * rounds]
        grid = np.resize(batch, (rounds, len(devices))).T.astype(np.uint32)
        used = np.int32(-(-len(batch) // len(devices)))
        if last:
            awaited(last[1])
        started = batch, start_compiled(run, arrays, others, used, grid.ravel(), devices=len(devices))
        if last:
            yield from collect(*last)
        last = started
    if last:
        yield from collect(*last)


@dataclass(frozen=True)
class _OnDevices:
    """A kernel on every device, each taking `used` of its `rounds` chunks, which begin at the paths `firsts`."""

    kernel: Kernel
    devices: tuple[jax.Device, ...]
    chunk: int
    rounds: int
    antithetic: bool

    @property
    def mesh(self) -> Mesh:
        return Mesh(np.array(self.devices), ("device",))

    def __call__(self, arrays: Any, others: Any, used: jax.Array, firsts: jax.Array) -> dict[str, jax.Array]:
        def on_device(arrays: Any, used: jax.Array, firsts: jax.Array) -> dict[str, jax.Array]:
            return self._rounds(*eqx.combine(arrays, others), used, firsts)

        shared, split = PartitionSpec(), PartitionSpec("device")
        specs: dict[str, Any] = {"in_specs": (shared, shared, split), "out_specs": split}
        return jax.shard_map(on_device, mesh=self.mesh, check_vma=False, **specs)(arrays, used, firsts)

    def _rounds(self, arguments: Any, key: jax.Array, used: jax.Array, firsts: jax.Array) -> dict[str, jax.Array]:
        def one_chunk(first: jax.Array) -> dict[str, jax.Array]:
            noise = Noise(key, first + jnp.arange(self.chunk, dtype=jnp.uint32), self.antithetic)
            return {name: output[None] for name, output in self.kernel(arguments, noise).items()}

        if self.rounds == 1:
            return one_chunk(firsts[0])
        traced_once = jax.jit(one_chunk)

        def fill(row: jax.Array, outputs: dict[str, jax.Array]) -> dict[str, jax.Array]:
            return {name: outputs[name].at[row].set(new[0]) for name, new in traced_once(firsts[row]).items()}

        shapes = traced_once.eval_shape(firsts[0])
        blank = {name: jnp.zeros((self.rounds, *like.shape[1:]), like.dtype) for name, like in shapes.items()}
        return jax.lax.fori_loop(0, used, fill, blank)
