"""The best schedule on known prices."""

import numpy as np
import pandas as pd

from jaxval._errors import InputError, warn
from jaxval._estimate import Estimate
from jaxval._fusion import run_compiled
from jaxval._precision import to_working, working_in
from jaxval._progress import report_progress
from jaxval.assets.battery._battery import Battery
from jaxval.assets.battery._charge_grid import ChargeGrid, choose_grid
from jaxval.engine._policy import best_schedule
from jaxval.markets._delivery_days import DeliveryDays, discount_factors, months_of
from jaxval.markets._history import known_periods, load_prices
from jaxval.studies.battery._case import MOVES_ON_HISTORY, BatteryCase, BatterySection
from jaxval.studies.battery._result import BatteryFigures, schedule_table, totals

_LOSS_WORTH_MEASURING = 0.01


def best_trades(battery: Battery, prices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The MWh bought and sold in each real period, knowing all `prices`, which have the axes (day, slot)."""
    with working_in("float64"):
        moves = np.asarray(run_compiled(best_schedule, *to_working((battery, prices[..., None]))).moves)
    return battery.trades(moves[..., 0])


def measure_grid(spec: BatterySection, grid: ChargeGrid, price: pd.Series) -> None:
    """Say what a coarse grid costs on hourly history, which is usually far less than it can."""
    if grid.loss <= _LOSS_WORTH_MEASURING:
        return
    days = DeliveryDays(price.index)
    fine = choose_grid(spec.limits(1.0, days.real.shape[1]), MOVES_ON_HISTORY)
    if fine is None or fine.loss >= grid.loss:
        return

    def earned(grid: ChargeGrid) -> float:
        battery = Battery.on(grid, spec.round_trip_efficiency, days.real, spec.cycle_cost, 0.0)
        return schedule_table(spec, price, 1.0, best_trades(battery, days.padded(price)))["cash_flow"].sum()

    if (best := earned(fine)) > 0:
        lost = 1 - earned(grid) / best
        warn(f"On the prices in the data, steps of {grid.step_mwh:.4g} MWh cost {lost:.1%} of the value.")


def on_history(case: BatteryCase) -> tuple[BatteryFigures, pd.DataFrame]:
    """The figures, and the schedule behind them."""
    frame = load_prices(case.data)
    day, hours = known_periods(frame.index)
    if hours >= 24:
        raise InputError("data.price: a battery earns within the day. Give hourly or 15-minute prices, not daily ones.")
    report_progress("Finding the best schedule")
    periods, spec, rate = np.bincount(day), case.battery, case.valuation.rate
    real = np.arange(periods.max()) < periods[:, None]
    prices = np.zeros(real.shape)
    prices[real] = frame["price"]
    grid = case.grid(hours, periods.max())
    bought, sold = best_trades(Battery.on(grid, spec.round_trip_efficiency, real, spec.cycle_cost, rate), prices)
    schedule, discount = schedule_table(spec, frame["price"], hours, (bought, sold)), discount_factors(rate, day)
    cash = schedule["cash_flow"].to_numpy() * discount
    greeks = {"battery.cycle_cost": Estimate(-discount @ sold), "valuation.rate": Estimate(-cash @ (day + 1) / 365)}
    months, within = months_of(frame.index)
    figures = BatteryFigures(
        value=Estimate(cash.sum()),
        months=dict(zip(months, map(Estimate, within @ cash), strict=True)),
        greeks=greeks if case.valuation.greeks else None,
        **totals(spec, grid, Estimate(bought.sum()), Estimate(sold.sum())),
    )
    return figures, schedule
