"""What the studies on power prices alone report in the same way."""

from typing import Any

import pandas as pd

from jaxval._charts import Bars, Chart
from jaxval._estimate import Estimate
from jaxval.markets.forwards._anchoring import delta_unit
from jaxval.markets.merit_order._fit import price_parameters
from jaxval.markets.merit_order._horizon import Horizon
from jaxval.processes.merit_order._merit_order import MeritOrder
from jaxval.valuation._figures import Figures

_MOST_BARS = 36


def model_parameters(process: MeritOrder) -> dict[str, Any]:
    return {"model.penetration": process.penetration} | price_parameters(process)


def greek_units(figures: Figures, money: str, own: dict[str, str]) -> dict[str, str]:
    units = own | {"model.penetration": f"{money} per multiple of today's wind"}
    return {
        key: delta_unit(key) if key.startswith("forwards.") else units.get(key, f"{money} per unit")
        for key in figures.greeks or {}
    }


def monthly_table(months: dict[str, Estimate]) -> pd.DataFrame:
    rows = [(month, value.mean, value.stderr) for month, value in months.items()]
    return pd.DataFrame(rows, columns=["month", "value", "stderr"])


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
