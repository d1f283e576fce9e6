"""What the studies on power prices alone report in the same way."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from jaxval._errors import InputError, warn
from jaxval._limits import MAX_DAYS, MAX_YEARS
from jaxval.engine._estimate import Estimate
from jaxval.processes._merit_order import MeritOrder
from jaxval.studies._charts import Bars, Chart, Histogram, Marker
from jaxval.studies._distribution import Distribution
from jaxval.studies._forwards import delta_unit
from jaxval.studies._gammas import Gammas, gamma_table
from jaxval.studies._hedge import Hedge
from jaxval.studies._hourly_horizon import Horizon
from jaxval.studies._merit_order import MeritOrderDiagnostics, price_parameters
from jaxval.studies._merit_order_tables import MeritOrderData
from jaxval.studies._result import Headline

_DRIVERS = ("demand", "wind", "solar", "demand_forecast", "wind_forecast", "solar_forecast")
_MOST_BARS = 36


@dataclass(frozen=True, kw_only=True)
class Figures:
    """A present value and its risks. On history there are only the first two."""

    value: Estimate
    greeks: dict[str, Estimate] | None = field(default=None, repr=False)
    # Of the present value over the paths, unhedged.
    distribution: Distribution | None = None
    hedge: Hedge | None = field(default=None, repr=False)
    gammas: Gammas | None = field(default=None, repr=False)
    # The standard deviation of the value that comes from estimating the model.
    parameter_risk: float | None = None
    diagnostics: MeritOrderDiagnostics | None = field(default=None, repr=False)


def known_periods(frame: pd.DataFrame, data: MeritOrderData) -> tuple[np.ndarray, float]:
    """For a history: the day of each period, counted from 0, and a period's length in hours."""
    if given := [name for name in _DRIVERS if getattr(data, name) is not None]:
        warn(f'data.{given[0]} and its like were not used: they serve only model.kind = "merit-order".')
    if frame.index.tz is None:
        return np.arange(len(frame)), 24.0
    if len(frame) < 2:
        raise InputError("data.price: there is only one price. Give more data.")
    dates = frame.index.tz_localize(None).normalize()
    day = np.asarray((dates - dates[0]).days)
    if day[-1] >= MAX_DAYS:
        raise InputError(f"data: the period is longer than {MAX_YEARS} years. Shorten it by `from` and `to`.")
    return day, (frame.index[1] - frame.index[0]) / pd.Timedelta(hours=1)


def discount_factors(rate: float, day: np.ndarray) -> np.ndarray:
    return np.exp(-rate * (day + 1) / 365)


def months_of(times: pd.DatetimeIndex) -> tuple[list[str], np.ndarray]:
    """The months' names, and which of `times` lie in each, with the axes (month, time)."""
    numbers, months = pd.factorize(times.tz_localize(None).to_period("M"))
    return [str(month) for month in months], (np.arange(len(months))[:, None] == numbers).astype(float)


def model_parameters(process: MeritOrder) -> dict[str, Any]:
    return {"model.penetration": process.penetration} | price_parameters(process)


def reported(greeks: dict[str, Estimate]) -> dict[str, Estimate]:
    """Without the slopes to each month's curve and copula, which are many and serve only the parameter risk."""
    return {key: x for key, x in greeks.items() if key not in ("model.curves", "model.copulas") and np.size(x.mean)}


def greek_units(figures: Figures, money: str, own: dict[str, str]) -> dict[str, str]:
    units = own | {"model.penetration": f"{money} per multiple of today's wind"}
    return {
        key: delta_unit(key) if key.startswith("forwards.") else units.get(key, f"{money} per unit")
        for key in figures.greeks or {}
    }


def risk_headlines(figures: Figures, money: str) -> list[Headline]:
    spread, hedged = figures.distribution, figures.hedge
    lines: dict[str, Any] = {
        "Parameter risk (one standard deviation)": figures.parameter_risk or None,
        "P90 (exceeded on 90% of paths)": spread and spread.p90,
        "Standard deviation": spread and spread.std,
        "Standard deviation, hedged": hedged and hedged.distribution.std,
    }
    shown = [Headline(label, figure, money) for label, figure in lines.items() if figure is not None]
    if hedged and not figures.greeks:
        shown += [Headline(f"Sell forward: {key}", delta, "MWh") for key, delta in list(hedged.deltas.items())[:12]]
    gammas = figures.gammas or {}
    return shown + [Headline(f"Gamma: {key}", gammas[key][key], f"{money} per unit squared") for key in gammas]


def risk_tables(figures: Figures) -> dict[str, pd.DataFrame]:
    hedge = {"hedge": figures.hedge.table} if figures.hedge else {}
    return hedge | ({"gammas": gamma_table(figures.gammas)} if figures.gammas else {})


def risk_charts(figures: Figures, cash: np.ndarray | None, money: str) -> dict[str, Chart]:
    if cash is None or figures.distribution is None:
        return {}
    marks = [Marker(figures.distribution.p90.mean, "P90"), Marker(figures.distribution.p10.mean, "P10")]
    spread = Chart("Value over the paths", f"Present value ({money})", "Paths", [Histogram(cash), *marks])
    return {"distribution": spread} | ({"hedge": figures.hedge.chart} if figures.hedge else {})


def monthly_chart(months: pd.DataFrame, money: str) -> Chart:
    by_month = len(months) <= _MOST_BARS
    sums = months.groupby(months["month"] if by_month else months["month"].str[:4])["value"].sum()
    bars = Bars(list(sums.index), sums.to_numpy())
    return Chart(f"Value by {'month' if by_month else 'year'}", "", f"Present value ({money})", [bars])


def model_assumptions(horizon: Horizon, quoted: bool) -> list[str]:
    dates = horizon.days.dates
    profile = "the same weekday at the nearest time of year in the data" if horizon.borrowed else "the data"
    level = (
        "Expected prices are moved onto the forward quotes. The model has no risk of a lasting change in the price "
        "level, so it understates both the spread of the value and what the hedge removes."
        if quoted
        else "The price level is that of the data. Add [forwards] to value against today's market."
    )
    return [
        f"Hourly prices from {dates[0]:%Y-%m-%d} to {dates[-1]:%Y-%m-%d} follow the merit-order model; finer data "
        f"is averaged to hours. Each day's demand, wind, sun and price curve are those of {profile}.",
        level,
    ]
