"""A battery on a market: it knows each day's prices, and a fitted policy values its charge at night."""

import dataclasses
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from jaxval._errors import InputError, collect_warnings, warn
from jaxval._estimate import Estimate
from jaxval.assets.battery._battery import Battery
from jaxval.assets.battery._charge_grid import ChargeGrid, choose_grid
from jaxval.assets.battery._dispatch import BatteryDispatch
from jaxval.engine._basis import Powers
from jaxval.markets._delivery_days import DeliveryDays
from jaxval.valuation._best import best_on
from jaxval.valuation._figures import Figures
from jaxval.valuation._position import Position
from jaxval.valuation._view import Observed, View

# The moves searched in a period: on history, on simulated paths, and on those under a daily limit.
_MOVES_ON_HISTORY, _MOVES_ON_PATHS, _MOVES_UNDER_LIMIT = 200_000, 1_000, 2_500
_MOST_MOVES = 5_000_000
_ANNOUNCED_LOSS, _LOSS_WORTH_MEASURING = 1e-3, 0.01


@dataclass(frozen=True)
class Grid:
    """The levels of charge. `max_loss` is the share of the value that they can cost; zero if they fit the battery."""

    step_mwh: float
    levels: int
    max_loss: float


@dataclass(frozen=True, kw_only=True)
class BatteryFigures(Figures):
    # At the grid. A cycle is `energy_mwh` discharged.
    charged_mwh: Estimate
    discharged_mwh: Estimate
    cycles: Estimate
    grid: Grid


class BatteryPosition(Position):
    asset: Battery

    study = "battery"
    figures = BatteryFigures
    basis = Powers(1)

    @property
    def view(self) -> View:
        return View.of("power", bare=True)

    def check_market(self, kind: str) -> None:
        super().check_market(kind)
        if self.calendar.period_hours >= 24:
            raise InputError(
                "data.price: a battery earns within the day. Give hourly or 15-minute prices, not daily ones."
            )
        if not self.observed["power"]:
            warn(
                "This market has one price a day, so the battery earns only from one day to the next, a small part "
                'of what it really earns. Use an hourly market, such as model.kind = "structural".'
            )

    def exact(self) -> BatteryDispatch:
        return BatteryDispatch.on(self.asset, self.grid, self.calendar.real, self.discounting)

    def pick_parameters(self, asset: Any) -> dict[str, Any]:
        return {f"{self.key}.cycle_cost": asset.battery.cycle_cost, "valuation.rate": asset.discounting.rate}

    def greek_unit(self, key: str) -> str:
        return "{money}/MWh"

    def totals(self, sums: dict[str, Estimate], hours: float) -> dict[str, Any]:
        return super().totals(sums, hours) | {"cycles": sums["discharged_mwh"] / self.asset.energy_mwh}

    def details(self, sums: dict[str, Estimate], samples: dict[str, np.ndarray]) -> dict[str, Any]:
        return {"grid": Grid(self.grid.step_mwh, self.grid.levels, self.grid.loss)}

    def schedule(self, prices: Observed, moves: Any) -> pd.DataFrame:
        """`output_mw` is negative while charging; `charge_mwh` is at the period's end."""
        battery, price = self.asset, self.calendar.unpadded(prices["power"])[:, 0].astype(float)
        bought, sold = self.exact().trades(moves[..., 0])
        stored = battery.first_charge * battery.energy_mwh + np.cumsum(battery.round_trip_efficiency * bought - sold)
        columns = {
            "time": self.calendar.hours,
            "price": price,
            "output_mw": (sold - bought) / self.calendar.period_hours,
            "charge_mwh": np.round(stored, 6) + 0.0,
            "cash_flow": (sold - bought) * price - battery.cycle_cost * sold,
        }
        return pd.DataFrame(columns)

    @cached_property
    def grid(self) -> ChargeGrid:
        limits = self.asset.limits(self.calendar.period_hours, self.calendar.real.shape[1])
        step, on_paths = (
            self.settings.charge_step_mwh,
            _MOVES_UNDER_LIMIT if np.isfinite(limits.daily) else _MOVES_ON_PATHS,
        )
        budget = _MOVES_ON_HISTORY if self.on_history else on_paths
        grid = ChargeGrid.of(limits, step) if step else choose_grid(limits, budget) or choose_grid(limits, _MOST_MOVES)
        if grid is None:
            raise InputError(
                f"{self.key}: a period moves {min(limits[:2]):g} MWh of {limits.below + limits.above:g}, which needs "
                "too many levels of charge. Check that power_mw is in MW and energy_mwh in MWh."
            )
        if grid.loss >= 1 or grid.moves > _MOST_MOVES:
            problem = "is more than the battery can move in a period. Lower" if grid.loss >= 1 else "is too fine. Raise"
            raise InputError(f"valuation.charge_step_mwh: {grid.step_mwh:g} {problem} it, or leave it out.")
        if grid.loss > _ANNOUNCED_LOSS:
            finer = choose_grid(limits, min(8 * grid.moves, _MOST_MOVES)) or grid
            # Rounded down, so that the limits still hold the same whole numbers of steps.
            remedy = f" valuation.charge_step_mwh = {finer.step_mwh * (1 - 1e-7):.8g} lowers that to {finer.loss:.1%}."
            warn(
                f"The battery's limits were rounded down to whole steps of {grid.step_mwh:.4g} MWh, which understates "
                f"the value and its bounds by at most {grid.loss:.1%}.{remedy if finer.loss < grid.loss else ''}"
            )
        return grid

    def measure_grid(self, price: pd.Series) -> None:
        """Say what a coarse grid costs on hourly history, which is usually far less than it can."""
        if self.grid.loss <= _LOSS_WORTH_MEASURING:
            return
        days = DeliveryDays(price.index)

        def earned(step: float | None) -> float:
            settings = self.settings.model_copy(update={"charge_step_mwh": step})
            position = dataclasses.replace(self, calendar=days, settings=settings, on_history=True)
            return best_on(position, {"power": days.padded(price)}).value

        with collect_warnings():
            best, coarse = earned(None), earned(self.grid.step_mwh)
        if best > coarse:
            lost = 1 - coarse / best
            warn(f"On the prices in the data, steps of {self.grid.step_mwh:.4g} MWh cost {lost:.1%} of the value.")
