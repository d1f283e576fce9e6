"""A wind turbine's power curve, as its manufacturer tabulates it."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxval._parameters import Numbers


class PowerCurve(eqx.Module):
    """Output in MW by wind speed in m/s: straight lines between the rows, and zero outside the table."""

    speed_ms: Float[Numbers, " row"]
    power_mw: Float[Numbers, " row"]

    def __call__(self, speed: Float[ArrayLike, " *any"]) -> Float[Array, " *any"]:
        speeds, powers, speed = jnp.asarray(self.speed_ms), jnp.asarray(self.power_mw), jnp.asarray(speed)
        slopes = jnp.diff(powers) / jnp.diff(speeds)
        # A select for each row fuses into the loop around it, which a search and a gather do not.
        power = jnp.zeros_like(speed, dtype=slopes.dtype)
        for row in range(len(slopes)):
            power = jnp.where(speed >= speeds[row], powers[row] + slopes[row] * (speed - speeds[row]), power)
        return jnp.where(speed > speeds[-1], 0.0, power)
