"""The market-value study: what a MWh from each site earns, today and with more or less wind in the system."""

from collections.abc import Mapping

import numpy as np

from jaxval._errors import warn
from jaxval._estimate import Estimate
from jaxval.engine._expectation import Expectation
from jaxval.studies.market_value import _merit_order, _structural
from jaxval.studies.market_value._backtest import backtest_subject as backtest_subject
from jaxval.studies.market_value._case import MarketValueCase
from jaxval.studies.market_value._figures import Sample
from jaxval.studies.market_value._presentation import present
from jaxval.studies.market_value._result import Diagnostics, MarketValueResult, PenetrationLevel, SiteValue
from jaxval.studies.market_value._setup import Setup
from jaxval.studies.market_value._simulation import by_weather_year, pooled, simulate_year
from jaxval.valuation._distribution import square_root

CASE = MarketValueCase

_MANY_BEYOND = 0.05
_FAR_FROM_OBSERVED = 0.05


def run(case: MarketValueCase) -> MarketValueResult:
    setup = _structural.set_up(case) if case.model.kind == "structural" else _merit_order.set_up(case)
    valuation = case.valuation
    samplings = by_weather_year(valuation.sampling, len(setup.markets))
    years = {
        name: simulate_year(market, sampling, valuation.greeks, len(samplings))
        for (name, market), sampling in zip(setup.markets.items(), samplings, strict=True)
    }
    sample = Sample(pooled(list(years.values())), valuation)
    mean, price = sample.simulation.estimates, setup.history.observed.market["price"]
    risks = setup.parameter_risks(sample.simulation) if valuation.greeks else [None] * (len(case.sites) + 1)
    sites = {name: _site(setup, sample, years, place, risks[place]) for place, name in enumerate(case.sites)}
    levels = [
        PenetrationLevel(
            level=level,
            base_price=mean["base_price"][row],
            negative_hours=mean["negative_hours"][row],
            beyond_curves=setup.beyond_curves(level),
            sites={name: sample.level(row, place) for place, name in enumerate(case.sites)},
        )
        for row, level in enumerate(valuation.penetration, start=1)
    ]
    _warn_of_doubts(setup, sites)
    base_price = mean["base_price"][0]
    price_variance = Estimate(mean["mean_square_price"].mean - base_price.mean**2, mean["mean_square_price"].stderr)
    revenue, output = np.sum([(site.observed_revenue, site.observed_output_mwh) for site in sites.values()], axis=0)
    return MarketValueResult(
        model=setup.model,
        market_value=mean["joint_market_value"],
        observed_market_value=float(revenue / output),
        base_price=base_price,
        observed_base_price=float(price.mean()),
        negative_hours=mean["negative_hours"][0],
        observed_negative_hours=int((price < 0).sum()),
        sites=sites,
        penetration=levels,
        diagnostics=Diagnostics(
            price=setup.diagnostics,
            price_std=square_root(price_variance),
            observed_price_std=float(price.std(ddof=0)),
            fleet=setup.history.fleet_check,
        ),
        greeks=setup.name_greeks(sample.simulation.greeks["joint_market_value"]) if valuation.greeks else None,
        parameter_risk=risks[-1],
        presentation=present(setup, sample.simulation, sites, levels),
    )


def _site(setup: Setup, sample: Sample, years: Mapping[str, Expectation], place: int, risk: float | None) -> SiteValue:
    name = list(setup.fleets)[place]
    (technology, column), market = setup.fleets[name], setup.history.observed.market
    capacity = setup.case.sites[name].capacity
    earned, observed, base_price = sample.level(0, place), setup.observed(name), market["price"].mean()
    output, fleet, total = observed["output"], market[column], observed.sum()
    market_value = float(total["revenue"] / total["output"])
    periods = {
        period: sample.period(row, place, observed[hours]) for row, (period, hours) in enumerate(setup.periods.items())
    }
    greeks = sample.simulation.greeks.get("market_value")
    return SiteValue(
        **vars(earned),
        technology=technology,
        revenue_per_mw=earned.revenue.scaled(1 / capacity) if capacity else None,
        observed_output_mwh=float(total["output"]),
        observed_revenue=float(total["revenue"]),
        observed_market_value=market_value,
        observed_capture_rate=float(market_value / base_price) if base_price > 0 else None,
        observed_curtailed_share=float(total["curtailed"] / total["output"]),
        correlation=float(output.corr(fleet)) if min(output.nunique(), fleet.nunique()) > 1 else None,
        copulas=setup.copulas(name),
        months={period: figures for period, figures in periods.items() if "-" in period},
        years={period: figures for period, figures in periods.items() if "-" not in period},
        weather_years={year: simulation.estimates["market_value"][0, place] for year, simulation in years.items()},
        greeks=setup.name_greeks({key: slope[0, place] for key, slope in greeks.items()}) if greeks else None,
        parameter_risk=risk,
    )


def _warn_of_doubts(setup: Setup, sites: Mapping[str, SiteValue]) -> None:
    case = setup.case
    shares = {level: setup.beyond_curves(level) for level in (case.model.penetration, *case.valuation.penetration)}
    if many := [
        f"{share:.0%} of hours at a penetration of {at:g}" for at, share in shares.items() if share > _MANY_BEYOND
    ]:
        warn(
            f"Residual demand lies beyond the data that its price curve was fitted on in {', '.join(many)}. "
            "The curves are held level at their ends, so the effect of wind on the price is understated."
        )
    if (
        case.weather
        or case.model.penetration != 1
        or getattr(case.model, "dependence_shift", 0) != 0
        or not setup.values_history
    ):
        return
    for name, site in sites.items():
        if abs(site.market_value.mean - site.observed_market_value) > _FAR_FROM_OBSERVED * abs(
            site.observed_market_value
        ):
            warn(
                f"sites.{name}: the simulated market value, {site.market_value.mean:.2f}, is over "
                f"{_FAR_FROM_OBSERVED:.0%} from the {site.observed_market_value:.2f} that the site really earned. "
                "Rely on the observed figure for the level, and on the model for changes."
            )
