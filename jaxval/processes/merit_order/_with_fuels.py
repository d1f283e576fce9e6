"""A power price joined by gas and carbon prices that are known in advance."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxval._parameters import Numbers, parameter
from jaxval.processes._process import Derived


class WithFuels(Derived):
    """Observes power, gas and carbon by name. `shifts`, zero, moves every day's gas and carbon, for their Greeks."""

    gas: Float[Numbers, " day"] = parameter()
    carbon: Float[Numbers, " day"] = parameter()
    shifts: tuple[Any, Any] = (0.0, 0.0)

    def inputs(self, steps: int) -> tuple[Any, dict[str, Array]]:
        return self.process.inputs(steps), {
            "gas": jnp.asarray(self.gas)[:steps],
            "carbon": jnp.asarray(self.carbon)[:steps],
        }

    def step(self, state: Any, noise: Float[Array, " noise"], inputs: Any) -> tuple[Any, dict[str, Array]]:
        state, power = self.process.step(state, noise, inputs[0])
        gas, carbon = inputs[1]["gas"] + self.shifts[0], inputs[1]["carbon"] + self.shifts[1]
        return state, {"power": power, "gas": gas, "carbon": carbon}

    def innovations(self, state: Any, noise: Float[Array, " noise"], inputs: Any) -> Float[Array, " innovation"]:
        return self.process.innovations(state, noise, inputs[0])
