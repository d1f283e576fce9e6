"""The evenly spaced levels of charge between which a battery moves.

In cumulative charging and discharging, every limit of a battery bounds a difference. So if each limit is a whole
number of steps, some best schedule lies on the grid and the grid costs nothing. Otherwise the limits are rounded
down: every schedule is still one that the battery can run, and scaling the best one down to fit shows that at most
the largest share lost from a limit is lost from the value.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

_FINEST = 2000
_ROUNDING = 1e-9
# A grid that loses less than this is not worth refining.
_NEGLIGIBLE = 1e-5
# Each step of power is worth less than a step of energy, so a grid had better lose power.
_WEIGHT_OF_POWER = 0.5


class Limits(NamedTuple):
    """In MWh of stored energy, or in steps of a grid."""

    # The most that one period adds or takes.
    charge: float
    discharge: float
    # The room below and above the initial charge.
    below: float
    above: float
    # The most discharged in a day; infinite if there is no limit.
    daily: float = np.inf


@dataclass(frozen=True)
class ChargeGrid:
    step_mwh: float
    steps: Limits
    # The largest share that rounding takes from a limit.
    loss: float
    moves: float

    @property
    def levels(self) -> int:
        return int(self.steps.below + self.steps.above) + 1

    @classmethod
    def of(cls, limits: Limits, step_mwh: float) -> "ChargeGrid":
        steps = Limits(*np.floor(np.array(limits) / step_mwh + _ROUNDING).tolist())
        states = (steps.below + steps.above + 1) * (steps.daily + 1 if np.isfinite(steps.daily) else 1)
        options = min(steps.charge + steps.discharge, steps.below + steps.above) + 1
        return cls(float(step_mwh), steps, float(_lost(limits, steps, step_mwh).max()), states * options)


def _lost(limits: Limits, steps: Limits, step_mwh: float) -> np.ndarray:
    """The shares lost from charging, discharging, the usable energy and the daily limit."""
    wanted, kept = (np.array([x.charge, x.discharge, x.below + x.above, x.daily]) for x in (limits, steps))
    finite = np.isfinite(wanted)
    lost = 1 - np.where(finite, kept * step_mwh, 1) / np.where(finite, wanted, 1)
    return np.where(lost > 10 * _ROUNDING, lost, 0)


def choose_grid(limits: Limits, most_moves: float) -> ChargeGrid | None:
    """Of the grids with at most `most_moves` moves a period, the one that loses least; None if none can trade."""
    lengths = [length for length in limits if 0 < length < np.inf]
    grids = []
    for length in lengths:
        for parts in range(1, _FINEST):
            if (grid := ChargeGrid.of(limits, length / parts)).moves > most_moves:
                break
            grids.append(grid)

    def rank(grid: ChargeGrid) -> tuple[float, float]:
        charge, discharge, *energy = _lost(limits, grid.steps, grid.step_mwh)
        return max(round(_WEIGHT_OF_POWER * (charge + discharge) / 2 + sum(energy), 9), _NEGLIGIBLE), grid.moves

    return min((grid for grid in grids if grid.loss < 1), key=rank, default=None)
