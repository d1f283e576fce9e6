"""Contracts on power that settle period by period against the market price."""

from typing import Any, Literal, get_args

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxval._parameters import Numbers, parameter, require
from jaxval.assets._discounting import Discounting
from jaxval.assets._passive import Passive

Kind = Literal["pay-as-produced", "baseload", "cfd", "collar"]


class Contract(eqx.Module):
    """A power purchase agreement. On each MWh that settles, the buyer receives an index and pays `price`.

    Args:
        kind: "pay-as-produced" and "baseload" swap the market price for `price`, on the output or on `volume_mw`.
            "cfd" does so on the output, with the market price held between `floor` and `cap`. "collar" holds the
            seller's price between them.
        side: "buyer" or "seller", whose value is reported. The seller is the producer.
        price: Money per MWh: the fixed price or strike. For a collar it is a premium, by default zero.
        volume_mw: The flat volume of a baseload contract.
        share: The share of the output under contract, by default 1.
        floor: Money per MWh, for "cfd" and "collar".
        cap: Likewise.
        settle_negative_hours: If false, nothing is settled while the market price is below zero.
        output: The name of the plant's output in the market, by default "output".

    Example:
        >>> sold = jaxval.Contract(kind="baseload", side="seller", price=80, volume_mw=30)
    """

    kind: Kind = eqx.field(static=True, default="pay-as-produced", kw_only=True)
    side: Literal["buyer", "seller"] = eqx.field(static=True, kw_only=True)
    price: Float[Numbers, ""] = parameter(default=None, kw_only=True)
    volume_mw: Float[Numbers, ""] | None = parameter(default=None, kw_only=True)
    share: Float[Numbers, ""] | None = parameter(default=None, kw_only=True)
    floor: Float[Numbers, ""] | None = parameter(default=None, kw_only=True)
    cap: Float[Numbers, ""] | None = parameter(default=None, kw_only=True)
    settle_negative_hours: bool = eqx.field(static=True, default=True, kw_only=True)
    output: str | None = eqx.field(static=True, default=None, kw_only=True)

    def __post_init__(self) -> None:
        if self.price is None and self.kind == "collar":
            self.price = 0.0
        if self.share is None and self.kind != "baseload":
            self.share = 1.0

    def __check_init__(self) -> None:
        kind, limited = self.kind, self.floor is not None or self.cap is not None
        require(kind in get_args(Kind), f"kind must be one of {', '.join(get_args(Kind))}, but is {kind!r}.")
        require(self.side in ("buyer", "seller"), f"side must be 'buyer' or 'seller', but is {self.side!r}.")
        hint = ' For a floor and a cap with no strike, set kind = "collar".' if kind == "cfd" else ""
        require(self.price is not None, f"a {kind} contract needs a `price` per MWh. Add one.{hint}")
        if kind == "baseload":
            flat = self.volume_mw is not None and self.share is None
            require(flat, "a baseload contract has a flat volume. Give `volume_mw`, and no `share`.")
            require(self.size > 0, "volume_mw must be positive.")
        else:
            follows = f"a {kind} contract follows the output. Remove `volume_mw`; `share` takes a part."
            require(self.volume_mw is None, follows)
            within = (self.size > 0) & (self.size <= 1)
            require(within, f"share must be above 0 and at most 1, such as 0.7 for 70%, but is {self.share}.")
        unlimited = f'a {kind} contract has no floor or cap. Set kind to "cfd" or "collar".'
        require(not limited or kind in ("cfd", "collar"), unlimited)
        require(limited or kind != "collar", "a collar needs a `floor`, a `cap` or both. Add one.")
        if self.floor is not None and self.cap is not None:
            require(self.floor <= self.cap, f"floor ({self.floor}) is above cap ({self.cap}). Swap them.")

    @property
    def sign(self) -> int:
        return 1 if self.side == "buyer" else -1

    @property
    def size(self) -> Any:
        return self.volume_mw if self.kind == "baseload" else self.share


class HeldContract(Passive):
    """A contract over days of slots. It observes "power" and any "output", each by slot or for the whole day."""

    contract: Contract
    # The length of each slot, which is zero for one that is no period.
    hours: Float[ArrayLike, "day slot"]
    discounting: Discounting
    # The range of prices over which derivatives see the jump that a negative-price clause makes at zero.
    blur: Float[Numbers, ""] | None = None

    def inputs(self, steps: int) -> tuple[Array, Array]:
        return jnp.asarray(self.hours), self.discounting.factors()

    def cash(self, terms: Any, observation: dict[str, Array], inputs: tuple[Array, Array]) -> Array:
        return self.by_slot(observation, inputs)["cash"].sum()

    def report(self, terms: Any, observation: dict[str, Array], inputs: tuple[Array, Array]) -> dict[str, Array]:
        return {name: figure.sum() for name, figure in self.by_slot(observation, inputs).items() if name != "cash"}

    def by_slot(self, observation: dict[str, Array], inputs: tuple[Array, Array]) -> dict[str, Array]:
        """What each slot adds to the totals. The plant sells all its output at the market price."""
        terms, (hours, discount), market = self.contract, inputs, observation["power"]
        output = observation.get("output", 0.0) * hours
        volume = terms.size * (hours if terms.kind == "baseload" else output)
        if not terms.settle_negative_hours:
            volume *= self._not_negative(market)
        held = jnp.clip(market, terms.floor, terms.cap)
        cash = terms.sign * volume * ((market - held if terms.kind == "collar" else held) - terms.price)
        return {
            "cash": discount * cash,
            "volume": volume,
            "discounted_volume": discount * volume,
            "output": output,
            "sales": output * market,
            "discounted_sales": discount * output * market,
            "price_hours": market * hours,
        }

    def _not_negative(self, market: Array) -> Array:
        if self.blur is None:
            return market >= 0
        # The value is exact. A step has no slope, though, so Greeks take that of a narrow sigmoid.
        smooth = jax.nn.sigmoid(market / self.blur)
        return (market >= 0) + (smooth - jax.lax.stop_gradient(smooth))
