"""Contracts on power that settle period by period against the market price."""

from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxval._parameters import Numbers
from jaxval.engine._asset import Asset, MoveTable

Kind = Literal["pay-as-produced", "baseload", "cfd", "collar"]


class PowerContract(eqx.Module):
    """The buyer receives an index of the market price and pays `price`, on each MWh that settles.

    The index is the market price held between `floor` and `cap`. For a collar it is what that leaves out.
    """

    kind: Kind = eqx.field(static=True)
    buyer: bool = eqx.field(static=True)
    settles_negative: bool = eqx.field(static=True)
    price: Float[Numbers, ""]
    # MW for baseload; otherwise the share of the output.
    size: Float[Numbers, ""]
    floor: Float[Numbers, ""] | None = None
    cap: Float[Numbers, ""] | None = None
    # The range of prices over which derivatives see the jump that a negative-price clause makes at zero.
    blur: Float[Numbers, ""] = 1.0

    @property
    def sign(self) -> int:
        return 1 if self.buyer else -1

    def settle(self, market: Array, output_mw: Array, hours: ArrayLike) -> tuple[Any, Any]:
        """The MWh that settle in each period, and the cash that they bring to our side."""
        volume = self.size * hours * (jnp.ones_like(market) if self.kind == "baseload" else output_mw)
        if not self.settles_negative:
            # The value is exact. A step has no slope, though, so Greeks take that of a narrow sigmoid.
            smooth = jax.nn.sigmoid(market / self.blur)
            volume *= (market >= 0) + (smooth - jax.lax.stop_gradient(smooth))
        held = jnp.clip(market, self.floor, self.cap)
        return volume, self.sign * volume * ((market - held if self.kind == "collar" else held) - self.price)

    def figures(self, market: Array, output_mw: Array, hours: ArrayLike, discount: ArrayLike) -> dict[str, Any]:
        """What each period adds to the totals. The plant sells all its output at the market price."""
        volume, cash = self.settle(market, output_mw, hours)
        sales = output_mw * hours * market
        return {
            "cash": discount * cash,
            "volume": volume,
            "discounted_volume": discount * volume,
            "output": output_mw * hours,
            "sales": sales,
            "discounted_sales": discount * sales,
            "price_hours": market * hours,
        }


class HeldContract(Asset):
    """A contract over days of hourly slots. It observes "power" and, unless `output_mw` gives it, "output"."""

    contract: PowerContract
    real: Bool[ArrayLike, "day hour"]
    rate: Float[Numbers, ""]
    output_mw: Float[Numbers, ""] = 0.0

    def moves(self) -> MoveTable:
        return MoveTable.of([0], [0], np.zeros(1))

    def inputs(self, steps: int) -> tuple[Array, Array]:
        return jnp.asarray(self.real, float)[:steps], jnp.exp(-jnp.arange(1, steps + 1) / 365 * self.rate)

    def features(self, observation: Any, inputs: Any) -> list[float]:
        return [0.0]

    def cash(self, terms: Any, observation: dict[str, Array], inputs: tuple[Array, Array]) -> Array:
        return self._totals(observation, inputs)["cash"]

    def report(self, terms: Any, observation: dict[str, Array], inputs: tuple[Array, Array]) -> dict[str, Array]:
        return {name: total for name, total in self._totals(observation, inputs).items() if name != "cash"}

    def _totals(self, observation: dict[str, Any], inputs: tuple[Array, Array]) -> dict[str, Array]:
        output = observation["output"] if "output" in observation else jnp.asarray(self.output_mw)
        hourly = self.contract.figures(observation["power"], output, *inputs)
        return {name: figure.sum() for name, figure in hourly.items()}
