"""A case with its data read and its models fitted: all that a simulation starts from."""

import dataclasses
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from jaxval._errors import warn
from jaxval._memory import once
from jaxval._progress import report_progress
from jaxval.markets.merit_order._fit import MeritOrderFit, fit_history, price_driver
from jaxval.markets.merit_order._sites import SiteFit, copula_months, fit_site, site_output
from jaxval.studies.market_value._case import MarketValueCase, ModelSection
from jaxval.studies.market_value._history import History, WeatherYear, read_history
from jaxval.studies.market_value._simulation import Market


@dataclass(frozen=True)
class Setup:
    case: MarketValueCase
    history: History
    price: MeritOrderFit
    sites: dict[str, SiteFit]

    @property
    def model(self) -> ModelSection:
        copulas = self.case.model.copulas | {name: fit.copulas for name, fit in self.sites.items()}
        return self.price.model.model_copy(update={"copulas": copulas})

    @cached_property
    def periods(self) -> dict[str, np.ndarray]:
        """The hours of each month, as in "2024-02", and then of each year."""
        local = self.price.days.hours.tz_localize(None)
        return {str(name): local.to_period(unit) == name for unit in "MY" for name in local.to_period(unit).unique()}

    @property
    def copula_months(self) -> list[str]:
        return copula_months(self.price.days)

    @cached_property
    def markets(self) -> dict[str, Market]:
        """What is simulated in each weather year."""
        return {name: self._market(year) for name, year in self.history.weather.items()}

    def observed(self, site: str) -> pd.DataFrame:
        """What the site's own hours earned at the real prices."""
        output, price = self.history.observed.output[site], self.history.observed.market["price"]
        curtailed = output.where((price < 0) & self.case.sites[site].curtail, 0.0)
        return pd.DataFrame({"output": output, "curtailed": curtailed, "revenue": (output - curtailed) * price})

    def beyond_curves(self, penetration: float) -> float:
        """The share of hours with a residual demand outside the knots of their month."""
        knots = np.asarray(self.price.process.knots)[np.asarray(self.price.process.month)]
        demand = np.array([year.price.demand - penetration * year.price.wind for year in self.markets.values()])
        return float(((demand < knots[:, :1]) | (demand > knots[:, -1:]))[:, self.price.days.real].mean())

    def _market(self, year: WeatherYear) -> Market:
        days, shift = self.price.days, self.case.model.dependence_shift
        demand, wind, solar = (price_driver(year.market, name) for name in ("demand", "wind", "solar"))
        sites = [(fit, year.output[name].to_numpy()) for name, fit in self.sites.items()]
        months = [hours for name, hours in self.periods.items() if "-" in name]
        return Market(
            price=dataclasses.replace(self.price.process, demand=days.padded(demand - solar), wind=days.padded(wind)),
            sites=site_output(days, sites, year.market, shift),
            sweep=np.array(self.case.valuation.penetration, dtype=float),
            periods=np.array(list(self.periods.values()))[:, np.argmax(months, axis=1)].astype(float),
            curtails=np.array([site.curtail for site in self.case.sites.values()], dtype=float),
            parameter_per_tau=self._parameter_per_tau,
        )

    @cached_property
    def _parameter_per_tau(self) -> np.ndarray:
        shift = self.case.model.dependence_shift
        return np.array([fit.parameter_per_tau(self.copula_months, shift) for fit in self.sites.values()])


def set_up(case: MarketValueCase) -> Setup:
    report_progress("Reading the data")
    history = read_history(case)
    price = fit_history(history.observed.market, case.model)
    if unused := [name for name in case.model.copulas if name not in case.sites]:
        warn(f"model.copulas names {', '.join(unused)}, which the case has no site for; those copulas were not used.")
    sites = {}
    for done, (name, site) in enumerate(case.sites.items()):
        report_progress("Fitting copulas", done, len(case.sites))
        output, given = history.observed.output[name], case.model.copulas.get(name)
        sites[name] = once(fit_site, f"sites.{name}", output, price.history, given, case.model.copula, site.technology)
    return Setup(case, history, price, sites)
