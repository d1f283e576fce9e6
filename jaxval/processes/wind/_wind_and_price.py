"""Wind and price together, with a correlation between their daily shocks that may grow over the years."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxval._parameters import Numbers
from jaxval.processes._process import Process
from jaxval.processes.wind._box_cox_wind import BoxCoxWind
from jaxval.processes.wind._two_factor_price import TwoFactorPrice


class WindAndPrice(Process):
    """Observes the wind speed and the price.

    The correlation of the wind's shock with the price's short-term shock moves in a straight line from `correlation`
    to `final_correlation`, which it reaches after `correlation_years` and then keeps.
    """

    wind: BoxCoxWind
    price: TwoFactorPrice
    correlation: Float[Numbers, ""] = 0.0
    final_correlation: Float[Numbers, ""] | None = None
    correlation_years: Float[Numbers, ""] = 60.0

    @property
    def noise_size(self) -> int:
        return 2

    def init(self, noise: Array) -> tuple[Any, Any]:
        return self.wind.init(noise[:1]), self.price.init(noise[1:])

    def inputs(self, steps: int) -> tuple[Any, Any, Float[Array, " step"]]:
        calendar = self.price.inputs(steps)
        change = 0.0 if self.final_correlation is None else self.final_correlation - self.correlation
        correlation = self.correlation + change * jnp.minimum(calendar.years / self.correlation_years, 1)
        return self.wind.inputs(steps), calendar, correlation

    def step(self, state: tuple[Any, Any], noise: Array, inputs: Any) -> tuple[tuple[Any, Any], tuple[Array, Array]]:
        cycle, calendar, correlation = inputs
        wind, speed = self.wind.step(state[0], noise[:1], cycle)
        factors, price = self.price.step_beside(state[1], noise[1], calendar, noise[0], correlation)
        return (wind, factors), (speed, price)
