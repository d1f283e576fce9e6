"""The summary, tables and pictures of a gas-plant result."""

import numpy as np
import pandas as pd

from jaxval._charts import Bars, Chart, Fan, Line
from jaxval._precision import to_numpy, working_in
from jaxval._presentation import Headline, Presentation
from jaxval.assets.plant._profiles import ProfileDispatch
from jaxval.engine._simulate import simulate
from jaxval.markets._delivery_days import DeliveryDays
from jaxval.markets.forwards._anchoring import delta_unit
from jaxval.markets.vecm._greeks import greek_unit
from jaxval.markets.vecm._parts import PRICES
from jaxval.studies.gas_plant._case import GasPlantCase
from jaxval.studies.gas_plant._greeks import plant_greek_unit
from jaxval.studies.gas_plant._operation import daily_energy
from jaxval.studies.gas_plant._prices import PriceModel
from jaxval.studies.gas_plant._result import TOTALS, Caps, PlantFigures, PlantValuation
from jaxval.studies.gas_plant._valuation import FittedPlant
from jaxval.valuation._figures import risk_charts, risk_headlines, risk_tables, value_headlines

_TITLE = "Gas plant"
_SHOWN_HOURS = 14 * 24


def present_history(case: GasPlantCase, figures: PlantValuation, schedule: pd.DataFrame) -> Presentation:
    time = schedule["time"].dt.tz_localize(None)
    # The fortnight with the most starts says most about how the plant is run.
    last = int(np.argmax(schedule["start"].rolling(_SHOWN_HOURS, min_periods=1).sum())) + 1
    shown = slice(max(last - _SHOWN_HOURS, 0), max(last, _SHOWN_HOURS))
    plant, hours = case.plant.build(), schedule[shown]
    cost = plant.fuel_price(hours) / plant.efficiency.max() + plant.variable_cost
    prices = [Line(time[shown], hours["power"], "Power", "steps"), Line(time[shown], cost, "Running cost", "steps")]
    output = [Line(time[shown], hours["output_mw"], style="steps")]
    return Presentation(
        title=_TITLE,
        headlines=[Headline("Value", figures.value, case.currency), *_volumes(figures)],
        assumptions=[
            f"This is the best schedule with every price from {time.iloc[0]:%Y-%m-%d} to {time.iloc[-1]:%Y-%m-%d} "
            "known in advance. No operator could have earned more.",
            *_common_assumptions(case),
        ],
        tables={"months": _monthly(figures), "schedule": schedule},
        charts={
            "months": _monthly_chart(case, figures),
            "prices": Chart("Prices in the busiest fortnight", "", f"{case.currency}/MWh", prices),
            "dispatch": Chart("Output in the busiest fortnight", "", "MW", output),
        },
        greek_units=_greek_units(case, figures),
        greek_inputs={f"data.{name}": schedule[name].mean() for name in PRICES},
    )


def present_simulation(
    case: GasPlantCase, prices: PriceModel, fitted: FittedPlant, figures: PlantFigures, cash: np.ndarray
) -> Presentation:
    money = case.currency
    return Presentation(
        title=_TITLE,
        headlines=[*value_headlines(figures, money), *risk_headlines(figures, money), *_volumes(figures)],
        assumptions=_assumptions(case, prices, fitted, figures.caps),
        tables={"months": _monthly(figures)} | risk_tables(figures) | prices.tables,
        charts=risk_charts(figures, cash, money) | _charts(case, prices, fitted, figures) | prices.charts,
        greek_units=_greek_units(case, figures),
        greek_inputs=prices.known,
        paths=lambda count: _paths(case, prices, fitted, count),
    )


def _volumes(figures: PlantValuation) -> list[Headline]:
    return [
        Headline("Energy", figures.energy_mwh, "MWh"),
        Headline("Fuel", figures.fuel_mwh, "MWh of gas"),
        Headline("Emissions", figures.emissions_t, "t CO2"),
        Headline("Starts", figures.starts),
    ]


def _common_assumptions(case: GasPlantCase) -> list[str]:
    return [
        "The plant begins idle and cold, owes nothing at the horizon, never fails, and does not move prices.",
        f"Values are discounted at {case.valuation.rate:.2%} a year; monthly cash flows are not. "
        "Fixed costs are left out.",
    ]


def _assumptions(case: GasPlantCase, prices: PriceModel, fitted: FittedPlant, caps: Caps | None) -> list[str]:
    settings, dates = case.valuation, prices.dates
    known = "noon the day before" if settings.information == "day-ahead" else "midnight only"
    sentences = [
        f"Delivery runs from {dates[0]:%Y-%m-%d} to {dates[-1]:%Y-%m-%d}. A day's prices are known from {known}.",
        f"The value is the mean of {settings.paths:,} paths on which the policy was not fitted. "
        "Px is the level exceeded on x% of them.",
        *_common_assumptions(case),
        *prices.assumptions,
    ]
    if isinstance(fitted.operation.dispatch, ProfileDispatch):
        sentences.append("The policy chooses among the day-long profiles that the hourly programme uses most.")
    if caps:
        shares = (
            ", ".join(f"{name} {share.mean:.3%}" for name, share in cap.items()) for cap in (caps.variance, caps.price)
        )
        sentences.append("Share of days at the variance cap: {}. At the price cap: {}.".format(*shares))
    return sentences


def _monthly(figures: PlantValuation) -> pd.DataFrame:
    table: dict[str, list] = {"month": list(figures.months)}
    for name in TOTALS:
        table[name] = [getattr(month, name).mean for month in figures.months.values()]
    if figures.distribution:
        table["cash_flow_stderr"] = [month.cash_flow.stderr for month in figures.months.values()]
    return pd.DataFrame(table)


def _monthly_chart(case: GasPlantCase, figures: PlantValuation) -> Chart:
    table = _monthly(figures)
    return Chart("Cash flow by month", "", case.currency, [Bars(list(table["month"]), table["cash_flow"].to_numpy())])


def _charts(case: GasPlantCase, prices: PriceModel, fitted: FittedPlant, figures: PlantValuation) -> dict[str, Chart]:
    money, dates, charts = case.currency, prices.dates, {"months": _monthly_chart(case, figures)}
    for name in PRICES:
        paths = fitted.prices[name]
        daily = paths if paths.ndim == 2 else _day_means(paths, prices.hours_a_day)
        if daily.std(axis=-1).max() > 1e-4 * np.abs(daily).max():
            unit = f"{money}/{'t' if name == 'carbon' else 'MWh'}"
            caption = "The median, and the middle 50% and 90% of paths."
            charts[name] = Chart(f"Daily {name} price", "", unit, [Fan.of(dates, daily)], caption)
    load = daily_energy(fitted.operation, fitted.sample, case.valuation.sampling) / prices.hours_a_day[:, None]
    typical = np.argsort(np.abs(np.diff(load, axis=0)).sum(axis=0))[load.shape[1] // 2]
    lines = [Line(dates, load[:, typical], "A typical path", "steps"), Line(dates, load.mean(axis=1), "Mean")]
    return charts | {"dispatch": Chart("Daily mean output", "", "MW", lines)}


def _day_means(hourly: np.ndarray, hours_a_day: np.ndarray) -> np.ndarray:
    real = np.arange(hourly.shape[1]) < hours_a_day[:, None]
    return hourly.mean(axis=1, where=real[..., None])


def _greek_units(case: GasPlantCase, figures: PlantValuation) -> dict[str, str]:
    def unit(key: str) -> str:
        if key.startswith("model."):
            return f"{case.currency} {greek_unit(key, case.currency)}"
        return delta_unit(key) if key.startswith("forwards.") else plant_greek_unit(key, case.currency)

    return {key: unit(key) for key in figures.greeks or {}}


def _paths(case: GasPlantCase, prices: PriceModel, fitted: FittedPlant, count: int) -> pd.DataFrame:
    settings, market = case.valuation, fitted.model.process.process  # type: ignore[attr-defined]
    with working_in(settings.precision):
        paths = to_numpy(simulate(market, len(prices.dates), count, settings.seed, antithetic=settings.antithetic))
    name, times = "date", prices.dates
    if isinstance(prices.days, DeliveryDays):
        name, times, (day, slot) = "time", prices.days.hours, np.nonzero(prices.days.real)
        paths = {price: x[day, slot] if x.ndim > 2 else x[day] for price, x in paths.items()}
    index = pd.MultiIndex.from_product([range(count), times], names=["path", name])
    return pd.DataFrame({price: paths[price].T.ravel() for price in PRICES}, index).reset_index()
