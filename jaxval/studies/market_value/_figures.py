"""From the simulated sample to the figures of a result."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from jaxval._estimate import Estimate, sample_quantile
from jaxval._types import Keywords
from jaxval.engine._expectation import Expectation
from jaxval.studies.market_value._case import ValuationSection
from jaxval.studies.market_value._result import LevelEarnings, PeriodEarnings
from jaxval.valuation._distribution import Distribution


@dataclass(frozen=True)
class Sample:
    """The figures of `earnings`, over all weather years."""

    simulation: Expectation
    valuation: ValuationSection

    def level(self, level: int, site: int) -> LevelEarnings:
        mean, kept, at = self.simulation.estimates, self.simulation.samples, (level, site)
        return LevelEarnings(
            output_mwh=mean["output"][site],
            **self._revenue(mean["revenue"][at], kept["revenue"][at]),
            market_value=mean["market_value"][at],
            market_value_distribution=self._distribution(kept["market_value"][at]),
            capture_rate=mean["capture_rate"][at] if kept["base_price"][level].min() > 0 else None,
            curtailed_mwh=mean["curtailed"][at],
            curtailed_share=mean["curtailed_share"][at],
        )

    def period(self, period: int, site: int, observed: pd.DataFrame) -> PeriodEarnings:
        """`observed` has the hourly `output` and `revenue` of the period."""
        mean, kept, at = self.simulation.estimates, self.simulation.samples, (period, site)
        revenue, output, seen = kept["period_revenue"][at], kept["period_output"][at], observed.sum()
        produces = output.min() > 0
        return PeriodEarnings(
            output_mwh=mean["period_output"][at],
            **self._revenue(mean["period_revenue"][at], revenue),
            market_value=mean["period_market_value"][at] if produces else None,
            market_value_distribution=self._distribution(revenue / output) if produces else None,
            base_price=mean["period_base_price"][period],
            observed_revenue=float(seen["revenue"]) if len(observed) else None,
            observed_market_value=float(seen["revenue"] / seen["output"]) if seen["output"] > 0 else None,
        )

    def _revenue(self, mean: Estimate, draws: np.ndarray) -> Keywords:
        floor = sample_quantile(draws, 1 - self.valuation.confidence, self.valuation.antithetic)
        return {
            "revenue": mean,
            "revenue_distribution": self._distribution(draws),
            "revenue_floor": floor,
            # The two errors are positively correlated, so this errs on the high side.
            "value_at_risk": Estimate(mean.mean - floor.mean, np.hypot(mean.stderr, floor.stderr)),
        }

    def _distribution(self, draws: np.ndarray) -> Distribution:
        return Distribution.of(draws, self.valuation.antithetic)
