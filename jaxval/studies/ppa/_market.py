"""The joint model of the price and the plant's output."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxval._progress import report_progress
from jaxval.engine._estimate import Estimate
from jaxval.processes._process import Derived, Process
from jaxval.processes._site_output import PriceAndOutput
from jaxval.studies._hourly_horizon import Horizon
from jaxval.studies._hourly_views import model_parameters
from jaxval.studies._merit_order import MeritOrderFit, fit_history
from jaxval.studies._site_copulas import SiteFit, fit_site, shifted_parameter, site_output
from jaxval.studies.ppa._case import JointSection

COPULAS = "model.copulas"
_TAU_STEP = 1e-4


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
        """For each month's copula, by a central difference, which at the end of its range agrees with a bump."""
        copulas, shift = [self.model.copulas[month] for month in self._months], self.model.dependence_shift  # type: ignore[index]
        moves = [shifted_parameter(c, shift + _TAU_STEP) - shifted_parameter(c, shift - _TAU_STEP) for c in copulas]
        return np.array(moves) / (2 * _TAU_STEP)

    def parameter_risk(self, greeks: dict[str, Estimate]) -> float:
        """The price model's errors and each copula's are taken to be independent."""
        risk = self.price.parameter_risk(greeks)
        if not self.site:
            return risk
        errors = [self.site.rankings[month][0].stderr if month in self.site.rankings else 0 for month in self._months]
        return float(np.hypot(risk, np.linalg.norm(greeks[COPULAS].mean[0] * errors)))

    @property
    def _months(self) -> list[str]:
        return [str(month) for month in self.price.days.dates.month.unique()]
