"""The study's charts."""

import numpy as np
import pandas as pd

from jaxval._charts import Chart, Fan, Histogram, Layer, Line, Marker
from jaxval.studies.wind_investment._case import WindInvestmentCase
from jaxval.studies.wind_investment._history import History
from jaxval.studies.wind_investment._result import Appraisal
from jaxval.studies.wind_investment._turbine import Turbine, convert

_MOST_LINES = 6
# The standard normal's quantiles at 5, 16, 50, 84 and 95%.
_BANDS = np.array([-1.645, -0.994, 0.0, 0.994, 1.645])
# A mean over fewer paths than this share is too noisy to draw.
_RARE = 0.002


def value_charts(case: WindInvestmentCase, appraisals: dict[str, Appraisal], revenues: np.ndarray) -> dict[str, Chart]:
    chosen, money = appraisals[case.model.conversion], case.currency
    order = np.argsort([option.lcoe for option in chosen.options])
    costs, years = [chosen.options[i].lcoe for i in order], np.arange(case.valuation.decision_years)
    values: list[Layer] = [
        Line(costs, [one.options[i].value.mean for i in order], f"Option, {name}") for name, one in appraisals.items()
    ]
    even = chosen.break_even_lcoe.mean
    kinked = np.unique(np.clip([*costs, even], costs[0], costs[-1]))
    npv = np.interp(kinked, costs, [chosen.options[i].npv.mean for i in order])
    values += [Line(kinked, np.maximum(npv, 0), "Now or never", "dashed"), Marker(even, "Break-even")]
    if chosen.waiting_lcoe is not None:
        values.append(Marker(chosen.waiting_lcoe.mean, "Waiting pays"))
    shown = [
        chosen.options[i] for i in order[np.unique(np.linspace(0, len(order) - 1, _MOST_LINES).round().astype(int))]
    ]
    chances, payoffs = [], []
    for option in shown:
        label, chance = f"{option.lcoe:g} {money}/MWh", option.probability_invested.mean
        common = [year for year in option.payoff_by_year if np.diff(chance, prepend=0)[year] >= _RARE]
        chances.append(Line(years, 100 * chance, label, "steps"))
        payoffs.append(Line(common, [option.payoff_by_year[year].mean for year in common], label, "points"))
    by_start = [Line(years, one.revenue_by_year.mean, name) for name, one in appraisals.items()]
    p90, p10 = np.quantile(revenues, [0.1, 0.9])
    return {
        "option_value": Chart("What the project is worth", f"Levelised cost, {money}/MWh", money, values),
        "probability_invested": Chart("The chance of having invested", "Years from today", "%", chances),
        "payoff_by_year": Chart("Mean payoff by year of investing", "Years from today", f"{money} today", payoffs),
        "revenue_by_year": Chart("Lifetime revenue by year of building", "Years from today", f"{money} then", by_start),
        "revenue": Chart(
            "Lifetime revenue of a farm built today",
            money,
            "Paths",
            [Histogram(revenues), Marker(p90, "P90"), Marker(p10, "P10")],
            "P90 is exceeded with a chance of 90%.",
        ),
    }


def history_charts(case: WindInvestmentCase, history: History, turbine: Turbine) -> dict[str, Chart]:
    speeds = np.linspace(0, turbine.parameters["wind.max_speed"], 120)
    bands = convert(turbine, speeds[None], _BANDS[:, None])
    layers: list[Layer] = [Fan(speeds, bands[0], turbine.conversions[0])]
    layers += [
        Line(speeds, band[2], name, "dashed") for name, band in zip(turbine.conversions[1:], bands[1:], strict=True)
    ]
    if (pairs := history.pairs) is not None:
        layers.append(Line(pairs.wind.to_numpy(), pairs.output.to_numpy(), "observed", "points"))
    caption = "Lines are medians. The bands hold 68% and 90% of days."
    charts = {"conversion": Chart("From wind to output", "Daily mean speed, m/s", "MWh a day", layers, caption)}
    series: dict[str, tuple[pd.Series | None, str, str]] = {
        "wind": (history.wind, "Observed wind speed", "m/s"),
        "output": (history.output, "Observed output of a turbine", "MWh a day"),
        "price": (history.price, "Observed price", f"{case.currency}/MWh"),
    }
    for name, (observed, title, unit) in series.items():
        if observed is not None:
            daily = observed.asfreq("D")
            charts[name] = Chart(title, "", unit, [Line(daily.index, daily.to_numpy())])
    return charts
