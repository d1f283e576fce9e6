"""The result of a battery study."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from jaxval._estimate import Estimate
from jaxval.assets.battery._charge_grid import ChargeGrid
from jaxval.cases._result import Result
from jaxval.studies.battery._case import BatterySection
from jaxval.valuation._figures import Figures


@dataclass(frozen=True)
class Grid:
    """The levels of charge. `max_loss` is the share of the value that they can cost; zero if they fit the battery."""

    step_mwh: float
    levels: int
    max_loss: float


@dataclass(frozen=True, kw_only=True)
class BatteryFigures(Figures):
    """Present values, and totals over the horizon. On history `value` is the best schedule, and has no bounds."""

    intrinsic: Estimate | None = None
    extrinsic: Estimate | None = None
    perfect_foresight: Estimate | None = None
    upper_bound: Estimate | None = None
    # At the grid. A cycle is `energy_mwh` discharged.
    charged_mwh: Estimate
    discharged_mwh: Estimate
    cycles: Estimate
    # The present value earned in each month.
    months: dict[str, Estimate] = field(repr=False)
    grid: Grid


@dataclass(frozen=True, kw_only=True)
class BatteryResult(Result, BatteryFigures):
    pass


def totals(battery: BatterySection, grid: ChargeGrid, charged: Estimate, discharged: Estimate) -> dict:
    return {
        "charged_mwh": charged,
        "discharged_mwh": discharged,
        "cycles": discharged.scaled(1 / battery.energy_mwh),
        "grid": Grid(grid.step_mwh, grid.levels, grid.loss),
    }


def schedule_table(battery: BatterySection, price: pd.Series, hours: float, trades: tuple) -> pd.DataFrame:
    """One row a period of `hours`. `output_mw` is negative while charging; `charge_mwh` is at the period's end."""
    bought, sold = trades
    stored = battery.first_charge * battery.energy_mwh + np.cumsum(battery.round_trip_efficiency * bought - sold)
    columns = {
        "time": price.index,
        "price": price.to_numpy(),
        "output_mw": (sold - bought) / hours,
        "charge_mwh": np.round(stored, 6) + 0.0,
        "cash_flow": (sold - bought) * price.to_numpy() - battery.cycle_cost * sold,
    }
    return pd.DataFrame(columns)
