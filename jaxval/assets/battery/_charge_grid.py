"""The evenly spaced levels of charge between which a battery's value is interpolated.

If a period's full charge and its full discharge are whole numbers of steps, the value is linear between levels and
they cost nothing. Otherwise the battery still does as well as one with those limits rounded down, which loses at most
the share that was rounded away. In fact it loses far less, since its charge is not confined to the levels.
"""

from dataclasses import dataclass

import numpy as np

_ROUNDING = 1e-9
# Limits on cycles and on the final charge bend the value between the levels even of a grid that fits.
_FEWEST_CELLS = 16


@dataclass(frozen=True)
class Grid:
    """The levels of charge. `max_loss` is the share of the value that they can cost; zero if they fit the battery."""

    step_mwh: float
    levels: int
    max_loss: float


def grid_of(cells: int, usable_mwh: float, moves_mwh: list[float], fixed: bool) -> Grid:
    """`moves_mwh` are a period's full charge and discharge. Unless they are `fixed`, any part of a step may be lost."""
    steps = np.minimum(moves_mwh, usable_mwh) / usable_mwh * cells
    lost = float(np.max(1 - np.floor(steps + _ROUNDING) / steps if fixed else np.minimum(1 / steps, 1)))
    return Grid(usable_mwh / cells, cells + 1, lost if lost > 10 * _ROUNDING else 0.0)


def choose_grid(cells: int, usable_mwh: float, moves_mwh: list[float], fixed: bool) -> Grid:
    """The coarsest grid that fits, or else one of so many `cells`, which batteries of other sizes then share."""
    grids = [grid_of(count, usable_mwh, moves_mwh, fixed) for count in range(_FEWEST_CELLS, cells + 1)]
    return next((grid for grid in grids if not grid.max_loss), grids[-1])
