"""From a case to the prices that its plant is valued on."""

import datetime
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from jaxval._charts import Chart
from jaxval._errors import warn
from jaxval._estimate import Estimate
from jaxval._schema import Section
from jaxval.markets._delivery_days import DeliveryDays
from jaxval.markets._history import load_market, load_prices
from jaxval.markets.merit_order._fit import fit_history, price_parameters
from jaxval.markets.merit_order._horizon import Horizon
from jaxval.markets.merit_order._tables import MeritOrderSection
from jaxval.markets.vecm._fit import resolve_market
from jaxval.markets.vecm._greeks import market_parameters
from jaxval.markets.vecm._section import VecmSection
from jaxval.processes._process import Process
from jaxval.processes.merit_order._with_fuels import WithFuels
from jaxval.studies.gas_plant._case import GasPlantCase, PlantData, PlantValuationSection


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
    # The mean of each known price that has a Greek, by case key.
    known: dict[str, float] = field(default_factory=dict)

    @property
    def dates(self) -> pd.DatetimeIndex:
        return self.days.dates if isinstance(self.days, DeliveryDays) else self.days

    @property
    def hours_a_day(self) -> np.ndarray:
        return self.days.real.sum(axis=1) if isinstance(self.days, DeliveryDays) else np.full(len(self.days), 24)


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

    dates = pd.date_range(start, periods=case.valuation.days or 365)
    shown = (market.diagnostics, market.assumptions, market.tables, market.charts)
    return PriceModel(market.process, dates, market.model, market_parameters, market.parameter_risk, *shown)


def _hourly(data: PlantData, section: MeritOrderSection, valuation: PlantValuationSection) -> PriceModel:
    history = load_market(data)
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

    known = {"data.gas": gas.mean(), "data.carbon": carbon.mean()}
    return PriceModel(
        process,
        horizon.days,
        fit.model,
        _hourly_parameters,
        fit.parameter_risk,
        fit.diagnostics,
        assumptions,
        known=known,
    )


def _hourly_parameters(process: Any) -> dict[str, Any]:
    own = {"model.penetration": process.process.penetration, "data.gas": process.shifts[0]}
    return price_parameters(process.process) | own | {"data.carbon": process.shifts[1]}
