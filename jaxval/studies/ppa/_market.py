"""The joint model of the price and the plant's output."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxval._estimate import Estimate
from jaxval._progress import report_progress
from jaxval.markets._parameter_risk import independent
from jaxval.markets.merit_order._fit import MeritOrderFit, fit_history
from jaxval.markets.merit_order._horizon import Horizon
from jaxval.markets.merit_order._sites import SiteFit, copula_months, fit_site, site_output
from jaxval.processes._process import Derived, Process
from jaxval.processes.merit_order._site_output import PriceAndOutput
from jaxval.studies.ppa._case import JointSection
from jaxval.valuation._hourly_views import model_parameters

COPULAS = "model.copulas"


class Named(Derived):
    """Observes a dict: "power" and, where it is random, "output"."""

    def step(self, state: Any, noise: Any, inputs: Any) -> tuple[Any, dict[str, Any]]:
        state, seen = self.process.step(state, noise, inputs)
        return state, {"power": seen[0], "output": seen[1][0]} if isinstance(seen, tuple) else {"power": seen}


def parameters_of(named: Any) -> dict[str, Any]:
    inner = named.process
    if isinstance(inner, PriceAndOutput):
        return model_parameters(inner.price) | {COPULAS: inner.sites.parameter}  # type: ignore[arg-type]
    return model_parameters(inner)


@dataclass(frozen=True)
class JointFit:
    """`site` is None where there is no output, or it is constant."""

    price: MeritOrderFit
    site: SiteFit | None

    @classmethod
    def of(cls, history: pd.DataFrame, model: JointSection) -> "JointFit":
        price = fit_history(history, model)
        if "output" not in history or history["output"].nunique() == 1:
            return cls(price, None)
        report_progress("Fitting copulas")
        site = fit_site("data.output", history["output"], history, model.copulas, model.copula, model.technology)
        return cls(price, site)

    @property
    def model(self) -> JointSection:
        site = {"copulas": self.site.copulas, "technology": self.site.technology} if self.site else {}
        return self.price.model.model_copy(update=site)

    @property
    def constant_output(self) -> float:
        return float(self.price.history["output"].iloc[0]) if "output" in self.price.history else 0.0

    def process(self, horizon: Horizon) -> Named:
        process: Process = horizon.prices(self.price.process)
        if self.site:
            history, shift = self.price.history, self.model.dependence_shift
            sites = site_output(self.price.days, [(self.site, history["output"].to_numpy())], history, shift)
            process = PriceAndOutput(process, horizon.sites(sites))
        return Named(process)

    def parameter_per_tau(self) -> np.ndarray:
        assert self.site is not None
        return self.site.parameter_per_tau(copula_months(self.price.days), self.model.dependence_shift)

    def parameter_risk(self, greeks: dict[str, Estimate]) -> float | None:
        """The price model's errors and each copula's are taken to be independent."""
        by_month = greeks[COPULAS].mean[0] * self.site.errors(copula_months(self.price.days)) if self.site else []
        return independent(self.price.parameter_risk(greeks), *by_month)
