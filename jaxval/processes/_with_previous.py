"""A process seen two steps at a time."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxval.processes._process import Derived


class WithPrevious(Derived):
    """Observes the pair (previous observation, this one). Before the first step the previous one is zero.

    With `overruns` it takes one step beyond the horizon of `process`, in which only the previous one means anything.
    """

    overruns: bool = eqx.field(static=True, default=True)

    def inputs(self, steps: int) -> Any:
        if not self.overruns:
            return self.process.inputs(steps)
        # Nothing depends on the last row, and its gradient would cost two passes over every path's slopes.
        known = self.process.inputs(steps - 1)
        return jax.tree.map(lambda leaf: jnp.concatenate([leaf, jax.lax.stop_gradient(leaf[-1:])]), known)

    def init(self, noise: Float[Array, " noise"]) -> tuple[Any, Any]:
        state = self.process.init(noise)
        first = jax.tree.map(lambda leaf: leaf[0], self.process.inputs(1))
        _, shapes = jax.eval_shape(lambda: self.process.step(state, noise, first))
        return state, jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)

    def step(self, state: tuple[Any, Any], noise: Float[Array, " noise"], inputs: Any) -> tuple[Any, tuple[Any, Any]]:
        after, observation = self.process.step(state[0], noise, inputs)
        return (after, observation), (state[1], observation)

    def innovations(self, state: Any, noise: Float[Array, " noise"], inputs: Any) -> Float[Array, " innovation"]:
        return self.process.innovations(state[0], noise, inputs)
