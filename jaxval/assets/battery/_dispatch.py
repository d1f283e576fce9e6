"""A battery that trades a day's known prices, as a table of moves between levels of charge."""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxval._fusion import Vector
from jaxval.assets._discounting import Discounting
from jaxval.assets.battery._battery import Battery
from jaxval.assets.battery._charge_grid import ChargeGrid
from jaxval.engine._asset import Asset, MoveTable, Periods

# The parts of a day, in hours, whose mean prices foretell the next day's. The last hours tell most of the night.
_PARTS_OF_DAY = ((0, 6), (6, 10), (10, 16), (16, 22), (22, 23), (23, 24))


class Trade(NamedTuple):
    """MWh at the grid. `resets` marks the move that clears the day's count of discharge."""

    bought: Any
    sold: Any
    resets: Any


class Period(NamedTuple):
    discount: Array
    midnight: Array


class BatteryDispatch(Asset):
    """A step is a day, whose prices lie in the slots that `real` marks. It never charges and discharges at once.

    A state is a level of charge and, under a daily limit, the steps discharged so far that day. One more period,
    at midnight, clears that count.
    """

    battery: Battery
    table: MoveTable
    real: Bool[ArrayLike, "day slot"]
    discounting: Discounting
    counts_cycles: bool = eqx.field(static=True)

    @classmethod
    def on(cls, battery: Battery, grid: ChargeGrid, real: np.ndarray, discounting: Discounting) -> "BatteryDispatch":
        counts = bool(np.isfinite(grid.steps.daily))
        return cls(battery, _moves(grid, float(battery.round_trip_efficiency), counts), real, discounting, counts)

    def moves(self) -> MoveTable:
        return self.table

    def inputs(self, steps: int) -> tuple[Array, Array]:
        return self.discounting.factors(), jnp.asarray(self.real)

    def split(self, observation: Float[Array, " *slot"], inputs: tuple[Array, Array]) -> Periods:
        discount, active = inputs
        prices, slots = jnp.broadcast_to(observation, active.shape), len(active)
        if self.counts_cycles:
            prices, active = jnp.append(prices, 0.0), jnp.append(active, True)
        return Periods(prices, Period(jnp.full(len(active), discount), jnp.arange(len(active)) == slots), active)

    def allowed(self, terms: Trade, observation: Array, inputs: Period) -> Any:
        return terms.resets == inputs.midnight if self.counts_cycles else True

    def cash(self, terms: Trade, observation: Array, inputs: Period) -> Array:
        return inputs.discount * ((terms.sold - terms.bought) * observation - self.battery.cycle_cost * terms.sold)

    def report(self, terms: Trade, observation: Array, inputs: Period) -> dict[str, Array]:
        return {"charged_mwh": terms.bought, "discharged_mwh": terms.sold}

    def features(self, observation: Float[Array, " slot"], inputs: Any) -> Vector:
        if not observation.ndim:
            return [observation]
        each_hour = max(len(observation) // 24, 1)
        return [observation[first * each_hour : after * each_hour].mean() for first, after in _PARTS_OF_DAY]

    def trades(self, moves: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The MWh bought and sold in each real period, from one path's moves with the axes (day, period)."""
        made = moves[:, : np.shape(self.real)[1]][np.asarray(self.real)]
        return self.table.terms.bought[made], self.table.terms.sold[made]


def _moves(grid: ChargeGrid, efficiency: float, counts: bool) -> MoveTable:
    charge, discharge, below, above = map(int, grid.steps[:4])
    tallies = int(grid.steps.daily) + 1 if counts else 1
    # Smaller trades come first, so that a tie is settled by doing less.
    changes = np.array(sorted(range(-discharge, charge + 1), key=abs))
    axes = np.meshgrid(np.arange(-below, above + 1), np.arange(tallies), changes, indexing="ij")
    level, tally, change = (axis.ravel() for axis in axes)
    new_tally = tally + counts * np.maximum(-change, 0)
    fits = (-below <= level + change) & (level + change <= above) & (new_tally < tallies)

    def state(level: np.ndarray, tally: Any) -> np.ndarray:
        return level % grid.levels * tallies + tally

    resting = counts & (change == 0)
    source = np.concatenate([state(level, tally)[fits], state(level, tally)[resting]])
    target = np.concatenate([state(level + change, new_tally)[fits], state(level, 0)[resting]])
    stored = np.concatenate([change[fits], change[resting]]) * grid.step_mwh
    terms = Trade(np.maximum(stored, 0) / efficiency, np.maximum(-stored, 0), np.arange(len(stored)) >= fits.sum())
    return MoveTable.of(source, target, terms)
