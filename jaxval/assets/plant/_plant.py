"""A gas-fired power plant."""

import itertools
from typing import Any, Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxval._parameters import Numbers, is_known, parameter, require
from jaxval.assets.plant._layout import Layout, Loads, Tier, ladder_layout, ramp_loads, usual_layout
from jaxval.engine._asset import MoveTable


class Start(eqx.Module):
    """A start after at least `after_hours` idle: `hours` without output, `fuel_mwh` of gas and a `cost`."""

    after_hours: int = eqx.field(static=True, default=0)
    hours: int = eqx.field(static=True, default=0)
    fuel_mwh: Float[Numbers, ""] = parameter(default=0.0)
    cost: Float[Numbers, ""] = parameter(default=0.0)


class Volumes(NamedTuple):
    """What a move produces and uses: MWh of power, MWh of gas, money paid to start, and counts."""

    energy: Any
    fuel: Any
    start_cost: Any
    starts: Any
    stops: Any


class Plant(eqx.Module):
    """Idle, starting or running in each hour. It begins idle and cold.

    `efficiency` is one share, or a pair (at minimum load, at maximum load) between which fuel is linear in output.
    `carbon_intensity` is in tonnes per MWh of gas, and `variable_cost` per MWh of power. Under a ramp limit, a run
    begins and ends at no more than the larger of `min_mw` and one hour's ramp.
    """

    min_mw: Float[Numbers, ""] = parameter()
    max_mw: Float[Numbers, ""] = parameter()
    efficiency: Float[Numbers, " *load"] = parameter()
    carbon_intensity: Float[Numbers, ""] = parameter(default=0.2)
    variable_cost: Float[Numbers, ""] = parameter(default=0.0)
    starts: tuple[Start, ...] = eqx.field(default_factory=lambda: (Start(),), converter=tuple)
    min_up_hours: int = eqx.field(static=True, default=1)
    min_down_hours: int = eqx.field(static=True, default=1)
    ramp_mw_per_hour: Float[Numbers, ""] | None = parameter(default=None)
    table: Literal["usual", "ladder"] = eqx.field(static=True, default="usual")
    _loads: Loads = eqx.field(static=True, default_factory=Loads, repr=False)

    def __post_init__(self) -> None:
        limits = (self.min_mw, self.max_mw, self.ramp_mw_per_hour)
        require(self.max_mw > 0, "max_mw must be positive.")
        require((self.min_mw >= 0) & (self.min_mw <= self.max_mw), "min_mw must be from 0 to max_mw.")
        if self.ramp_mw_per_hour is None:
            self._loads = Loads()
            return
        require(is_known(limits), "A ramp limit shapes the table of moves, so build this Plant outside jit and grad.")
        require(self.ramp_mw_per_hour > 0, "ramp_mw_per_hour must be positive; leave it out for no limit.")
        self._loads = ramp_loads(float(self.min_mw), float(self.max_mw), float(self.ramp_mw_per_hour))

    def __check_init__(self) -> None:
        require(
            self.efficiency.shape in ((), (2,)), "efficiency must be one share, or two: at minimum and maximum load."
        )
        require(
            (self.efficiency > 0) & (self.efficiency <= 1),
            f"efficiency must be a share above 0 and at most 1, such as 0.45 for 45%, but is {self.efficiency}.",
        )
        require(self.carbon_intensity >= 0, "carbon_intensity must not be negative.")
        require(self.table in ("usual", "ladder"), f"table must be 'usual' or 'ladder', but is {self.table!r}.")
        require(
            min(self.min_up_hours, self.min_down_hours) >= 0, "min_up_hours and min_down_hours must not be negative."
        )
        require(bool(self.starts) and self.starts[0].after_hours == 0, "starts must begin with after_hours = 0.")
        pairs = list(itertools.pairwise(self.starts))
        require(all(a.after_hours < b.after_hours for a, b in pairs), "starts must be in rising order of after_hours.")
        for start in self.starts:
            require(
                (start.fuel_mwh >= 0) & (start.cost >= 0) & (start.hours >= 0), "starts must hold no negative number."
            )
        if self.table == "ladder":
            free = self.ramp_mw_per_hour is None and max(self.min_up_hours, self.min_down_hours) <= 1
            require(free, "table 'ladder' has no ramp limit or minimum times: leave those out, or use table 'usual'.")
            slower = self.starts[0].hours == 1 and all(a.hours < b.hours for a, b in pairs)
            require(slower, "starts on a ladder must take 1 hour when hot, and longer for each colder tier.")
        self.layout()

    def layout(self) -> Layout:
        tiers = tuple(Tier(start.after_hours, start.hours) for start in self.starts)
        if self.table == "ladder":
            return ladder_layout(tiers)
        return usual_layout(tiers, self.min_up_hours, self.min_down_hours, self._loads)

    def moves(self) -> MoveTable:
        """The hourly transition table, whose terms are `Volumes`."""
        # Copied, since JAX 0.10 can remember the precision in which it first met an array.
        layout = jax.tree.map(np.copy, self.layout())
        ramp = 0.0 if self.ramp_mw_per_hour is None else self.ramp_mw_per_hour
        energy = jnp.asarray(layout.load) @ jnp.stack([self.min_mw, self.max_mw, ramp])
        at_min, at_max = jnp.broadcast_to(self.efficiency, 2)
        span = self.max_mw - self.min_mw
        above_min = (energy - self.min_mw) / jnp.where(span > 0, span, 1)
        # At the two limits the share is known, even where they coincide.
        share = jnp.where(layout.load[:, 2] == 0, layout.load[:, 1], above_min)
        on_line = (1 - share) * self.min_mw / at_min + share * self.max_mw / at_max
        fuel = jnp.where(layout.ramping, energy / jnp.minimum(at_min, at_max), on_line * layout.load.any(axis=1))
        heat = jnp.asarray(layout.heat) @ jnp.stack([start.fuel_mwh for start in self.starts])
        paid = jnp.asarray(layout.paid) @ jnp.stack([start.cost for start in self.starts])
        counts = (jnp.asarray(count, float) for count in (layout.starts, layout.stops))
        return MoveTable.of(layout.source, layout.target, Volumes(energy, fuel + heat, paid, *counts))

    def fuel_price(self, prices: dict[str, Any]) -> Any:
        """The cost of burning a MWh of gas."""
        return prices["gas"] + self.carbon_intensity * prices["carbon"]
