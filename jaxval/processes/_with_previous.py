"""A process seen two steps at a time."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxval._types import Inputs, Observation, State
from jaxval.processes._process import Derived


class WithPrevious(Derived):
    """Observes the pair (previous observation, this one). Before the first step the previous one is zero.

    With `overruns` it takes one step beyond the horizon of `process`, in which only the previous one means anything.
    """

    overruns: bool = eqx.field(static=True, default=True)

    def inputs(self, steps: int) -> Inputs:
        if not self.overruns:
            return self.process.inputs(steps)
        # Nothing depends on the last row, and its gradient would cost two passes over every path's slopes.
        inputs = self.process.inputs(steps - 1)
        return jax.tree.map(lambda leaf: jnp.concatenate([leaf, jax.lax.stop_gradient(leaf[-1:])]), inputs)

    def init(self, noise: Float[Array, " noise"]) -> tuple[State, Observation]:
        state = self.process.init(noise)
        first = jax.tree.map(lambda leaf: leaf[0], self.process.inputs(1))
        _, shapes = jax.eval_shape(lambda: self.process.step(state, noise, first))
        return state, jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)

    def step(
        self, state: tuple[State, Observation], noise: Float[Array, " noise"], inputs: Inputs
    ) -> tuple[State, tuple[Observation, Observation]]:
        before, previous = state
        after, observation = self.process.step(before, noise, inputs)
        return (after, observation), (previous, observation)

    def innovations(self, state: State, noise: Float[Array, " noise"], inputs: Inputs) -> Float[Array, " innovation"]:
        process_state, _ = state
        return self.process.innovations(process_state, noise, inputs)
