"""A battery's own headlines and pictures."""

import functools

import pandas as pd

from jaxval._charts import Chart, Line
from jaxval._presentation import Headline, Presentation
from jaxval.valuation._chain import Valuation
from jaxval.valuation._presentation import best_schedule_table, present, schedule_paths
from jaxval.valuation.positions._battery import BatteryFigures


def present_battery(valuation: Valuation, figures: BatteryFigures, money: str) -> Presentation:
    (valued,), days, simulated = valuation.positions, len(valuation.market.dates), valuation.anchoring is not None
    schedule, per_mw = best_schedule_table(valued), figures.value * (365 / days / valued.position.asset.power_mw)
    own = Presentation(
        title="Battery",
        headlines=[
            Headline("Value for its power", per_mw, f"{money}/MW a year"),
            Headline("Discharged", figures.discharged_mwh, "MWh", "Operation"),
            Headline("Cycles", figures.cycles / days, "a day", "Operation"),
        ],
        assumptions=_assumptions(figures, simulated),
        tables={"intrinsic_schedule" if simulated else "schedule": schedule},
        charts=_schedule_charts(schedule, money, simulated),
        paths=functools.partial(schedule_paths, valuation, valued) if simulated else None,
    )
    return present(valuation, figures, money, own)


def _assumptions(figures: BatteryFigures, simulated: bool) -> list[str]:
    grid = figures.grid
    cost = f"can cost up to {grid.max_loss:.2%} of the value" if grid.max_loss else "fit its limits and cost nothing"
    return [
        *["Each day is scheduled knowing that day's prices and no later ones."] * simulated,
        "The battery trades at these prices alone, without moving them. There are no reserve markets, outages or "
        "ageing beyond the cycle cost, and the charge left at the end is worth nothing.",
        f"It moves between {grid.levels} levels of charge, {grid.step_mwh:.4g} MWh apart, which {cost}.",
    ]


def _schedule_charts(schedule: pd.DataFrame, money: str, expected: bool) -> dict[str, Chart]:
    clock = schedule["time"].dt.tz_localize(None)
    weeks = (clock - clock.iloc[0].normalize()).dt.days // 7
    best = weeks == schedule["cash_flow"].groupby(weeks).sum().idxmax()
    prices, caption = f"{money}/MWh", "The best schedule on expected prices." if expected else ""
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
