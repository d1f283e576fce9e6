"""A kernel run over a range of paths, a chunk at a time on every device."""

import dataclasses
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from dataclasses import dataclass
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, PartitionSpec

from jaxval._precision import to_working
from jaxval._programs import executable_of, start_compiled
from jaxval._threads import awaited
from jaxval._types import Keywords, PyTree
from jaxval.engine._devices import chunk_size
from jaxval.engine._distributed import require_agreement
from jaxval.engine._forward import row_of, written
from jaxval.engine._noise import Noise, Stream, seed_key
from jaxval.engine._sampling import Sampling

# Takes its arguments and the noise of a chunk; returns named arrays with the chunk's paths on the last axis.
Kernel = Callable[[PyTree, Noise], dict[str, jax.Array]]
# A chunk's paths, and its outputs. The last chunk's outputs may run on beyond its paths.
Chunk = tuple[range, dict[str, np.ndarray]]


def chunks(
    kernel: Kernel,
    arguments: PyTree,
    sampling: Sampling,
    cpu_chunk: int,
    rounds: int,
    family: Stream,
    first_path: int = 0,
) -> Iterator[Chunk]:
    """This process's chunks in order. Call it inside `working_in`."""
    threads, devices = _threads_and_devices()
    # An accelerator keeps its own pool of memory, and takes all the paths that fit at once.
    rounds = rounds if jax.default_backend() == "cpu" and len(devices) == 1 else 1
    run = OnDevices(kernel, devices, cpu_chunk, rounds, sampling.antithetic)
    arrays, others = eqx.partition((to_working(arguments), seed_key(sampling.seed, family)), eqx.is_array)
    arrays = jax.device_put(arrays, jax.NamedSharding(run.mesh, PartitionSpec()) if len(devices) > 1 else None)

    def inputs(share: range) -> tuple:
        firsts = np.resize(share, rounds * len(devices)).astype(np.uint32)
        return arrays, others, np.int32(min(len(share), rounds)), firsts

    def bytes_for(chunk: int) -> int:
        memory: Any = executable_of(dataclasses.replace(run, chunk=chunk), *inputs(range(1))).memory_analysis()
        return memory.temp_size_in_bytes + memory.output_size_in_bytes

    def collect(batch: range, running: list[Future]) -> Iterator[Chunk]:
        outputs = [{name: np.asarray(output) for name, output in awaited(each).items()} for each in running]
        for place, first in enumerate(batch):
            (row, thread), paths = divmod(place, threads), range(first, min(first + chunk, sampling.paths))
            yield paths, {name: array[row] for name, array in outputs[thread].items()}

    chunk = sampling.chunk or chunk_size(cpu_chunk, sampling.paths - first_path, bytes_for)
    run = dataclasses.replace(run, chunk=chunk)
    require_agreement({"the sampling": str(sampling), "the chunk": str(chunk)}, "Give every process the same case.")
    firsts = range(first_path + chunk * jax.process_index(), sampling.paths, chunk * jax.process_count())
    # The next batch is already running while the host sums the last one.
    last: tuple[range, list[Future]] | None = None
    for place in range(0, len(firsts), size := threads * rounds * len(devices)):
        batch = firsts[place : place + size]
        running = [
            start_compiled(run, *inputs(batch[thread::threads]), threads=threads, after=last and last[1][thread])
            for thread in range(min(threads, len(batch)))
        ]
        if last:
            yield from collect(*last)
        last = batch, running
    if last:
        yield from collect(*last)


def _threads_and_devices() -> tuple[int, tuple[jax.Device, ...]]:
    """Cores share one device's program, each in a thread: a program for several takes a quarter longer to compile."""
    devices = tuple(jax.local_devices())
    return (len(devices), devices[:1]) if jax.default_backend() == "cpu" else (1, devices)


@dataclass(frozen=True)
class OnDevices:
    """A kernel on every device, each taking `used` of its `rounds` chunks, which begin at the paths `firsts`."""

    kernel: Kernel
    devices: tuple[jax.Device, ...]
    chunk: int
    rounds: int
    antithetic: bool

    @property
    def mesh(self) -> Mesh:
        return Mesh(np.array(self.devices), ("device",))

    def __call__(self, arrays: PyTree, others: PyTree, used: jax.Array, firsts: jax.Array) -> dict[str, jax.Array]:
        def on_device(arrays: PyTree, used: jax.Array, firsts: jax.Array) -> dict[str, jax.Array]:
            arguments, key = eqx.combine(arrays, others)
            return self._rounds(arguments, key, used, firsts)

        if len(self.devices) == 1:
            return on_device(arrays, used, firsts)
        shared, split = PartitionSpec(), PartitionSpec("device")
        specs: Keywords = {"in_specs": (shared, shared, split), "out_specs": split}
        return jax.shard_map(on_device, mesh=self.mesh, check_vma=False, **specs)(arrays, used, firsts)

    def _rounds(self, arguments: PyTree, key: jax.Array, used: jax.Array, firsts: jax.Array) -> dict[str, jax.Array]:
        def one_chunk(first: jax.Array) -> dict[str, jax.Array]:
            noise = Noise(key, first + jnp.arange(self.chunk, dtype=jnp.uint32), self.antithetic)
            return {name: output[None] for name, output in self.kernel(arguments, noise).items()}

        if self.rounds == 1:
            return one_chunk(firsts[0])
        traced_once = jax.jit(one_chunk)

        def fill(row: jax.Array, outputs: dict[str, jax.Array]) -> dict[str, jax.Array]:
            return written(outputs, row, traced_once(row_of(firsts, row)))

        shapes = traced_once.eval_shape(firsts[0])
        blank = {name: jnp.zeros((self.rounds, *like.shape[1:]), like.dtype) for name, like in shapes.items()}
        return jax.lax.fori_loop(0, used, fill, blank)
