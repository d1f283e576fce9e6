"""The summary, tables and charts of a battery result."""

import pandas as pd

from jaxval._charts import Chart, Line
from jaxval._presentation import Headline, Presentation
from jaxval.studies.battery._case import BatteryCase
from jaxval.studies.battery._result import BatteryFigures
from jaxval.studies.battery._simulation import Simulated
from jaxval.valuation._figures import risk_charts, risk_headlines, risk_tables, value_headlines
from jaxval.valuation._hourly_views import greek_units, model_assumptions, monthly_chart, monthly_table


def present(
    case: BatteryCase, figures: BatteryFigures, schedule: pd.DataFrame, found: Simulated | None = None
) -> Presentation:
    """`schedule` is the best one on known prices or, with a simulation `found`, on expected prices."""
    money = case.currency
    months = monthly_table(figures.months)
    charts = {"months": monthly_chart(months, money)} | _schedule_charts(case, schedule, found is not None)
    tables = {"months": months, "intrinsic_schedule" if found else "schedule": schedule}
    return Presentation(
        title="Battery",
        headlines=_headlines(case, figures, schedule["time"].dt.date.nunique()),
        assumptions=_assumptions(case, figures, schedule, found),
        tables=tables | risk_tables(figures),
        charts=charts | risk_charts(figures, found.valuation.samples["cash"] if found else None, money),
        greek_units=greek_units(figures, money, {"battery.cycle_cost": f"{money} per {money}/MWh"}),
        paths=found.paths if found else None,
    )


def _headlines(case: BatteryCase, figures: BatteryFigures, days: int) -> list[Headline]:
    money = case.currency
    return [
        *value_headlines(figures, money),
        Headline("Value for its power", figures.value.scaled(365 / days / case.battery.power_mw), f"{money}/MW a year"),
        Headline("Discharged", figures.discharged_mwh, "MWh"),
        Headline("Cycles", figures.cycles.scaled(1 / days), "a day"),
        *risk_headlines(figures, money),
    ]


def _assumptions(
    case: BatteryCase, figures: BatteryFigures, schedule: pd.DataFrame, found: Simulated | None
) -> list[str]:
    first, last, grid = schedule["time"].iloc[0], schedule["time"].iloc[-1], figures.grid
    prices = (
        [
            *model_assumptions(found.horizon, case.forwards is not None),
            "Each day is scheduled knowing that day's prices and no later ones.",
        ]
        if found
        else [f"Every price from {first:%Y-%m-%d} to {last:%Y-%m-%d} is known in advance, so no trader earns more."]
    )
    cost = f"can cost up to {grid.max_loss:.2%} of the value" if grid.max_loss else "fit its limits and cost nothing"
    return [
        *prices,
        "The battery trades at these prices alone, without moving them. There are no reserve markets, outages or "
        "ageing beyond the cycle cost, and the charge left at the end is worth nothing.",
        f"It moves between {grid.levels} levels of charge, {grid.step_mwh:.4g} MWh apart, which {cost}.",
        f"Delivery day d is discounted by exp(-{case.valuation.rate:g} d / 365).",
    ]


def _schedule_charts(case: BatteryCase, schedule: pd.DataFrame, expected: bool) -> dict[str, Chart]:
    clock = schedule["time"].dt.tz_localize(None)
    weeks = (clock - clock.iloc[0].normalize()).dt.days // 7
    best = weeks == schedule["cash_flow"].groupby(weeks).sum().idxmax()
    prices, caption = f"{case.currency}/MWh", "The best schedule on expected prices." if expected else ""
    by_hour = schedule.groupby(clock.dt.hour + clock.dt.minute / 60)["output_mw"].mean()
    week = schedule[best].assign(time=clock[best], charge_mwh=schedule["charge_mwh"].shift()[best])
    return {
        "week_prices": Chart("Prices in the best week", "", prices, [Line(week["time"], week["price"], style="steps")]),
        "week_charge": Chart("Charge in the best week", "", "MWh", [Line(week["time"], week["charge_mwh"])], caption),
        "day": Chart(
            "Mean output by time of day",
            "Local hour",
            "MW (negative while charging)",
            [Line([*by_hour.index, 24], [*by_hour, by_hour.iloc[-1]], style="steps")],
            caption,
        ),
    }
