"""From a case to the prices that its plant is valued on."""

import datetime
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from jaxval._errors import InputError, warn
from jaxval._limits import MAX_DAYS, MAX_YEARS
from jaxval._schema import Section
from jaxval.data._load import Step, load_aligned
from jaxval.engine._estimate import Estimate
from jaxval.processes._process import Process
from jaxval.processes._with_fuels import WithFuels
from jaxval.studies._charts import Chart
from jaxval.studies._delivery_days import DeliveryDays, whole_days
from jaxval.studies._hourly_horizon import Horizon
from jaxval.studies._merit_order import fit_history, price_parameters
from jaxval.studies._merit_order_tables import MeritOrderSection
from jaxval.studies.gas_plant._case import GasPlantCase, PlantData, PlantValuationSection
from jaxval.studies.gas_plant._history import PRICES
from jaxval.studies.gas_plant._market import VecmSection, market_parameters, resolve_market

_DRIVERS = ("demand", "wind", "solar")


@dataclass(frozen=True)
class PriceModel:
    """A process that observes power, gas and carbon on each of `days`, and all that is known of its fit."""

    process: Process
    days: pd.DatetimeIndex | DeliveryDays
    model: Section
    # Picks the process's parameters, by case key.
    parameters: Callable[[Any], dict[str, Any]]
    # The standard deviation from estimation of a figure with these Greeks; None if nothing was estimated.
    risk: Callable[[dict[str, Estimate]], float | None]
    diagnostics: Any = None
    assumptions: list[str] = field(default_factory=list)
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)
    charts: dict[str, Chart] = field(default_factory=dict)

    @property
    def dates(self) -> pd.DatetimeIndex:
        return self.days.dates if isinstance(self.days, DeliveryDays) else self.days

    @property
    def hours_a_day(self) -> np.ndarray:
        return self.days.real.sum(axis=1) if isinstance(self.days, DeliveryDays) else np.full(len(self.days), 24)


def load_prices(data: PlantData, step: Step, drivers: bool = False) -> pd.DataFrame:
    series: dict[str, Any] = {name: (getattr(data, name), f"data.{name}", "price") for name in PRICES}
    given = [name for name in _DRIVERS if getattr(data, name) is not None]
    if drivers:
        series |= {name: (getattr(data, name), f"data.{name}", "power") for name in given}
    elif given:
        warn(f"data.{given[0]} and its like serve only the merit-order model, and were not used.")
    prices = load_aligned(series, data, step=step)
    if (prices.index[-1] - prices.index[0]).days >= MAX_DAYS:
        raise InputError(f"data: the period is longer than {MAX_YEARS} years. Shorten it by `from` and `to`.")
    return prices


def price_model(case: GasPlantCase) -> PriceModel:
    if isinstance(case.model, VecmSection):
        return _daily(case, case.model)
    assert case.data is not None and isinstance(case.model, MeritOrderSection)
    return _hourly(case.data, case.model, case.valuation)


def _daily(case: GasPlantCase, section: VecmSection) -> PriceModel:
    history = load_prices(case.data, "day") if case.data else None
    last = datetime.date.today() if history is None else history.index[-1].date()
    start = case.valuation.start or last + datetime.timedelta(days=1)
    if history is None and case.valuation.start is None:
        warn(f"valuation.start is not set, so delivery starts tomorrow, {start}. Set it to repeat this run.")
    market = resolve_market(section, history, start, case.valuation.rate)

    def risk(greeks: dict[str, Estimate]) -> float | None:
        if market.covariance is None:
            return None
        slopes = np.concatenate([np.ravel(greeks[name].mean) for name in market.covariance[0]])
        return float(np.sqrt(max(slopes @ market.covariance[1] @ slopes, 0.0)))

    dates = pd.date_range(start, periods=case.valuation.days or 365)
    shown = (market.diagnostics, market.assumptions, market.tables, market.charts)
    return PriceModel(market.process, dates, market.model, market_parameters, risk, *shown)


def _hourly(data: PlantData, section: MeritOrderSection, valuation: PlantValuationSection) -> PriceModel:
    for name in ("demand", "wind"):
        if getattr(data, name) is None:
            raise InputError(f"data.{name}: the merit-order model needs this series; add it to the case.")
    history = whole_days(load_prices(data, "hour", drivers=True))
    fit = fit_history(history.rename(columns={"power": "price"}), section)
    fuels = history[["gas", "carbon"]].groupby(history.index.date)
    if (fuels.nunique() > 1).any(axis=None):
        warn("The merit-order model takes one gas and one carbon price a day, so each day's mean was used.")
    horizon = Horizon.of(fit.days, valuation.start, valuation.days)
    gas, carbon = fuels.mean().to_numpy()[horizon.day].T
    process = WithFuels(horizon.prices(fit.process), gas, carbon)
    profile = "the same weekday at the nearest time of year in the data" if horizon.borrowed else "the data"
    assumptions = [
        f"Hourly power prices follow the merit-order model. Demand, weather and fuel prices are those of {profile}.",
        "Gas and carbon prices are known. Power does not answer to them, so their Greeks hold power prices fixed.",
    ]

    def risk(greeks: dict[str, Estimate]) -> float | None:
        # A polynomial with no lags has no Greek.
        empty = dict.fromkeys(price_parameters(fit.process), Estimate([]))
        return fit.parameter_risk(empty | greeks) if fit.covariance.any() else None

    return PriceModel(process, horizon.days, fit.model, _hourly_parameters, risk, fit.diagnostics, assumptions)


def _hourly_parameters(process: Any) -> dict[str, Any]:
    own = {"model.penetration": process.process.penetration, "data.gas": process.shifts[0]}
    return price_parameters(process.process) | own | {"data.carbon": process.shifts[1]}
