"""Any price process, moved so that its expected prices agree with forward quotes."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxval._parameters import Numbers
from jaxval.processes._process import Derived

# The name of an observation that is a bare array.
POWER = "power"


def by_name(observation: Any) -> dict[str, Any]:
    return observation if isinstance(observation, dict) else {POWER: observation}


class Adjustment(eqx.Module):
    """What is added to one price, or the share by which it is raised. It is linear in `quotes`.

    An hourly price has two blocks a day, off-peak and peak, whose hours `hours` marks. A daily price has one.
    """

    quotes: Float[Numbers, " quote"]
    # What each quote would be on the process's own expected prices.
    model_quotes: Float[Numbers, " quote"]
    response: Float[Numbers, "day block quote"]
    hours: Float[Numbers, "day block hour"] | None
    proportional: bool = eqx.field(static=True)

    def spread(self, blocks: Float[ArrayLike, "day block"]) -> Float[Array, "day *hour"]:
        """A number for each block, given to each of its prices."""
        blocks = jnp.asarray(blocks)
        return blocks[:, 0] if self.hours is None else (blocks[..., None] * self.hours).sum(axis=1)

    def sizes(self) -> Float[Array, "day *hour"]:
        return self.spread(jnp.matmul(self.response, jnp.asarray(self.quotes) - self.model_quotes))

    def apply(self, price: Any, size: Any) -> Any:
        return price * (1 + size) if self.proportional else price + size


class Anchored(Derived):
    """Observes what `process` does, with each price named in `adjustments` moved. Its state is untouched."""

    adjustments: dict[str, Adjustment]

    def inputs(self, steps: int) -> tuple[Any, dict[str, Array]]:
        return self.process.inputs(steps), {name: moved.sizes()[:steps] for name, moved in self.adjustments.items()}

    def step(self, state: Any, noise: Float[Array, " noise"], inputs: Any) -> tuple[Any, Any]:
        state, observation = self.process.step(state, noise, inputs[0])
        return state, self.moved(observation, inputs[1])

    def moved(self, observation: Any, sizes: dict[str, Any]) -> Any:
        prices = by_name(observation)
        prices = prices | {name: moved.apply(prices[name], sizes[name]) for name, moved in self.adjustments.items()}
        return prices if isinstance(observation, dict) else prices[POWER]

    def innovations(self, state: Any, noise: Float[Array, " noise"], inputs: Any) -> Float[Array, " innovation"]:
        return self.process.innovations(state, noise, inputs[0])
