"""Daily wind speed: a seasonal Ornstein-Uhlenbeck process on the Box-Cox scale."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int

from jaxval._fusion import materialise
from jaxval._parameters import Numbers
from jaxval.processes._process import Process
from jaxval.processes.wind._yearly_cycle import yearly_cycle

# Added to a speed in m/s before it is transformed, so that a calm day stays finite.
CALM_OFFSET = 0.01
_LEAST_POWER = 1e-3


def usable_power(power: Float[ArrayLike, ""]) -> Array:
    """A power of zero means the logarithm, which a very small power approaches without a second formula."""
    return jnp.where(jnp.abs(power) < _LEAST_POWER, _LEAST_POWER, power)


def to_box_cox(speed: ArrayLike, power: ArrayLike) -> Array:
    power = usable_power(power)
    return jnp.expm1(power * jnp.log(speed + CALM_OFFSET)) / power


class _Terms(NamedTuple):
    """The parts of (speed + offset) ** power that do not change from day to day."""

    power: Array
    root: Array
    mean: Array
    sine: Array
    cosine: Array
    low: Array
    high: Array


class BoxCoxWind(Process):
    """The day's mean speed in m/s, from zero to `max_speed`.

    Its transform is that of `level` (m/s), plus a yearly cycle, plus an anomaly that keeps the share `persistence`
    from day to day and takes shocks of size `volatility`. `anomaly` is today's, and `today` counts from 1970-01-01.
    """

    box_cox: Float[Numbers, ""]
    level: Float[Numbers, ""]
    seasonality: Float[Numbers, " 2"]
    persistence: Float[Numbers, ""]
    volatility: Float[Numbers, ""]
    max_speed: Float[Numbers, ""]
    anomaly: Float[Numbers, ""]
    today: Int[ArrayLike, ""]

    def init(self, noise: Array) -> tuple[Array, _Terms]:
        # The terms travel in the state, so that a path with parameters of its own derives them only once.
        power = usable_power(self.box_cox)
        mean, calm, storm = ((speed + CALM_OFFSET) ** power for speed in (self.level, 0.0, self.max_speed))
        sine, cosine = power * jnp.asarray(self.seasonality)
        terms = _Terms(power, 1 / power, mean, sine, cosine, jnp.minimum(calm, storm), jnp.maximum(calm, storm))
        return jnp.asarray(self.anomaly), terms

    def inputs(self, steps: int) -> Float[Array, "step 2"]:
        return yearly_cycle(self.today + 1 + jnp.arange(steps))

    def step(self, state: tuple[Array, _Terms], noise: Array, inputs: Array) -> tuple[tuple[Array, _Terms], Array]:
        anomaly, terms = state
        anomaly = self.persistence * anomaly + self.volatility * noise[0]
        raised = terms.mean + terms.sine * inputs[0] + terms.cosine * inputs[1] + terms.power * anomaly
        # Short kernels overlap their paths in the processor; one long chain of logs and powers does not.
        logged = materialise(jnp.log(materialise(jnp.clip(raised, terms.low, terms.high))))
        return (anomaly, terms), materialise(jnp.maximum(jnp.exp(terms.root * logged) - CALM_OFFSET, 0))
