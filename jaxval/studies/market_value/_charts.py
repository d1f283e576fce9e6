"""The pictures of a market-value result."""

from collections.abc import Mapping, Sequence

import numpy as np

from jaxval._charts import Bars, Chart, Histogram, Line, Marker
from jaxval.engine._expectation import Expectation
from jaxval.markets.merit_order._sites import pseudo_observations
from jaxval.studies.market_value._result import PenetrationLevel, SiteValue
from jaxval.studies.market_value._setup import Setup

_MOST_SITES = 6
_MOST_POINTS = 3000


def charts(
    setup: Setup, simulation: Expectation, sites: Mapping[str, SiteValue], levels: Sequence[PenetrationLevel]
) -> dict[str, Chart]:
    """Where sites are many, those drawn are spread evenly from the best to the worst."""
    money, unit, names = setup.case.currency, f"{setup.case.currency}/MWh", list(sites)
    ranked = sorted(sites, key=lambda name: -sites[name].market_value.mean)
    shown = [ranked[round(place)] for place in np.linspace(0, len(ranked) - 1, min(len(ranked), _MOST_SITES))]
    first, months = names[0], list(sites[names[0]].months)
    drawn = {
        "sites": Chart(
            "What a MWh earns",
            f"Market value ({unit})",
            "",
            [
                Bars(ranked, [sites[name].market_value.mean for name in ranked], None, "Simulated", True),
                Bars(ranked, [sites[name].observed_market_value for name in ranked], None, "Observed", True),
                Marker(simulation.estimates["base_price"].mean[0], "Base price"),
            ],
        ),
        "market_value": Chart(
            "Distribution of market value",
            f"Market value ({unit})",
            "Share of paths",
            [Histogram(simulation.samples["market_value"][0, names.index(name)], name) for name in shown],
        ),
        "revenue": Chart(
            f"Revenue of {first}",
            f"Revenue ({money})",
            "Share of paths",
            [
                Histogram(simulation.samples["revenue"][0, 0]),
                Marker(sites[first].revenue_floor.mean, f"P{100 * setup.case.valuation.confidence:g}"),
                *([Marker(sites[first].observed_revenue, "Observed")] if setup.values_history else []),
            ],
        ),
        "months": Chart(
            "Market value by month",
            "",
            unit,
            [Line(np.array(months, "datetime64[D]"), _monthly_values(sites[name]), name) for name in shown]
            + [
                Line(
                    np.array(months, "datetime64[D]"),
                    [month.base_price.mean for month in sites[first].months.values()],
                    "Base price",
                    "dashed",
                )
            ],
        ),
        **setup.charts,
        "dependence": _dependence_chart(setup, first),
    }
    if len(levels) > 1:
        rising = sorted(levels, key=lambda level: level.level)
        x = [level.level for level in rising]
        lines = [Line(x, [level.sites[name].market_value.mean for level in rising], name) for name in shown]
        base = Line(x, [level.base_price.mean for level in rising], "Base price", "dashed")
        drawn["penetration"] = Chart("Market value as wind grows", "Multiple of today's wind", unit, [*lines, base])
    return drawn


def _monthly_values(site: SiteValue) -> list[float]:
    return [month.market_value.mean if month.market_value else np.nan for month in site.months.values()]


def _dependence_chart(setup: Setup, name: str) -> Chart:
    (technology, fleet), observed = setup.fleets[name], setup.history.observed
    output = observed.output[name].dropna()
    u, v, informative = pseudo_observations(output, observed.market[fleet][output.index], technology)
    chosen = np.flatnonzero(informative)[:: -(-informative.sum() // _MOST_POINTS)]
    return Chart(
        f"How {name} moves with the fleet",
        "Rank of the fleet's output",
        "Rank of the site's output",
        [Line(v[chosen], u[chosen], style="points")],
        "Each point is an observed hour, ranked within its month. A crowded top right corner lowers the market value.",
    )
