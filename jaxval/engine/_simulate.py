"""Paths of a process, as pure functions that work under `jit`, `vmap` and `grad`."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import ArrayLike

from jaxval._precision import to_working
from jaxval.engine._noise import Noise, Stream, seed_key
from jaxval.processes._process import Process


def fold_path(
    process: Process,
    noise: Noise,
    steps: int,
    update: Callable[[Any, Any, Any], tuple[Any, Any]],
    start: Any = None,
    inputs: Any = None,
) -> tuple[Any, Any]:
    """Run one path, keeping only what `update(carry, observation, inputs) -> (carry, output)` makes of it.

    Returns the last carry and the stacked outputs, like `lax.scan`. `inputs` has a leading axis of `steps`.
    """
    process = process.prepare()

    # Noise is drawn a step ahead and carried, so that it is drawn once even inside a user's own `jit`.
    def advance(carry: tuple[Any, Any, Any], known: tuple[Any, Any, Any]) -> tuple[tuple[Any, Any, Any], Any]:
        (state, normals, folded), (step, process_inputs, own_inputs) = carry, known
        state, observation = process.step(state, normals, process_inputs)
        folded, output = update(folded, observation, own_inputs)
        return (state, process.draw(noise, step + 2), folded), output

    first = (process.init(process.draw(noise, 0)), process.draw(noise, 1), start)
    (_, _, folded), outputs = jax.lax.scan(advance, first, (jnp.arange(steps), process.inputs(steps), inputs))
    return folded, outputs


def sample_path(process: Process, noise: Noise, steps: int) -> Any:
    """One path's observations, with a leading axis of `steps`."""
    return fold_path(process, noise, steps, lambda _, observation, __: (None, observation))[1]


def simulate(process: Process, steps: int, paths: int, seed: ArrayLike = 0, *, antithetic: bool = False) -> Any:
    """Observations of `process` with the axes (step, ..., path), all held in memory.

    They are the first paths that `value` and `expectation` use under the same seed.
    """
    return simulate_stream(to_working(process), int(steps), int(paths), seed_key(seed, Stream.VALUE), antithetic)


@eqx.filter_jit
def simulate_stream(process: Process, steps: int, paths: int, key: jax.Array, antithetic: bool = False) -> Any:
    def one(path: jax.Array) -> Any:
        return sample_path(process, Noise(key, path, antithetic), steps)

    return jax.vmap(one, out_axes=-1)(jnp.arange(paths, dtype=jnp.uint32))
