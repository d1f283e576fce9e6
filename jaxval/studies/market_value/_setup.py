"""A case with its data read and its models fitted: all that a simulation starts from, on either model."""

import abc
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from jaxval._charts import Chart
from jaxval._estimate import Estimate
from jaxval.engine._expectation import Expectation
from jaxval.markets._delivery_days import DeliveryDays, periods_of
from jaxval.markets.merit_order._site_tables import Technology
from jaxval.studies.market_value._case import MarketValueCase
from jaxval.studies.market_value._history import History
from jaxval.studies.market_value._result import MonthlyCopula
from jaxval.studies.market_value._simulation import Market


@dataclass(frozen=True, kw_only=True)
class Setup(abc.ABC):
    case: MarketValueCase
    history: History
    # The `[model]` table with every parameter filled in, and the evidence of its fit.
    model: Any
    diagnostics: Any
    # The days that are valued.
    days: DeliveryDays
    # Each site's technology, and the column of the history that is its fleet.
    fleets: dict[str, tuple[Technology, str]]

    @property
    @abc.abstractmethod
    def markets(self) -> dict[str, Market]:
        """What is simulated in each weather year."""

    @property
    @abc.abstractmethod
    def assumptions(self) -> list[str]: ...

    @property
    @abc.abstractmethod
    def charts(self) -> dict[str, Chart]:
        """Of the price model."""

    @abc.abstractmethod
    def beyond_curves(self, penetration: float) -> float:
        """The share of hours with a residual demand beyond those that their price curve was fitted on."""

    @abc.abstractmethod
    def parameter_risks(self, simulated: Expectation) -> list[float | None]:
        """Of each site's market value, and last of the joint one."""

    def copulas(self, site: str) -> dict[str, MonthlyCopula]:
        return {}

    def name_greeks(self, greeks: dict[str, Estimate]) -> dict[str, Estimate]:
        return greeks

    @property
    def values_history(self) -> bool:
        """Whether the days valued are those that were observed."""
        return self.days.hours.equals(self.history.observed.market.index)

    @cached_property
    def periods(self) -> dict[str, np.ndarray]:
        """For each month valued, as in "2024-02", and then each year, which hours of the history are valued in it."""
        hours = self.history.observed.market.index
        local, valued = hours.tz_localize(None), hours.isin(self.days.hours)
        return {
            str(name): (local.to_period(unit) == name) & valued
            for unit in "MY"
            for name in self.days.dates.to_period(unit).unique()
        }

    @cached_property
    def accounts(self) -> dict[str, np.ndarray]:
        """The fields that every `Market` has."""
        months, years = (periods_of(self.days.dates, unit)[1] for unit in "MY")
        return {
            "sweep": np.array(self.case.valuation.penetration, dtype=float),
            "month": months.argmax(axis=0),
            "real": self.days.real,
            "periods": np.vstack([months, years])[:, months.argmax(axis=1)],
            "curtails": np.array([site.curtail for site in self.case.sites.values()], dtype=float),
        }

    def observed(self, site: str) -> pd.DataFrame:
        """What the site's own hours earned at the real prices."""
        output, price = self.history.observed.output[site], self.history.observed.market["price"]
        curtailed = output.where((price < 0) & self.case.sites[site].curtail, 0.0)
        return pd.DataFrame({"output": output, "curtailed": curtailed, "revenue": (output - curtailed) * price})
