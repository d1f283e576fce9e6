"""What the portfolio study returns. Output without a unit is a share of the portfolio's mean daily output."""

from dataclasses import dataclass

from jaxval._estimate import Estimate
from jaxval.cases._result import Result
from jaxval.studies.portfolio._case import PortfolioModel


@dataclass(frozen=True, kw_only=True)
class YearlyEnergy:
    """MWh in the 365 days after `model.date`. Px is exceeded with probability x%."""

    mean: Estimate
    p50: Estimate
    p90: Estimate
    p99: Estimate


@dataclass(frozen=True, kw_only=True)
class MixBacktest:
    """The mix on later data, against the floors that were set before it."""

    days: int
    breaches: int
    breach_rate: float
    # The model's chance of at least so many breaches, which allows for bad days coming in runs.
    p_value: Estimate
    shortfall_rate: float
    mean_output: float
    lowest_output: float


@dataclass(frozen=True, kw_only=True)
class Mix:
    # Shares of mean output; for the daily mix, their means over the days.
    weights: dict[str, float]
    # The mean, over the days, of the output that is exceeded with probability `valuation.confidence`.
    floor: Estimate
    # The floor of the worst day.
    lowest_floor: Estimate
    # The chance of output under `valuation.threshold`: on a day taken at random, and on at least one day.
    shortfall_probability: Estimate
    any_shortfall_probability: Estimate
    energy_mwh: YearlyEnergy
    backtest: MixBacktest | None


@dataclass(frozen=True, kw_only=True)
class AssetBacktest:
    """The simulation against later data. `coverage` is the share of days inside the 90% band."""

    days: int
    observed_over_simulated: float
    mean_absolute_error_mwh: float
    coverage: float


@dataclass(frozen=True, kw_only=True)
class AssetOutcome:
    # The multiple of the asset that the fixed mix holds, at the portfolio's size.
    holding: float
    energy_mwh: YearlyEnergy
    backtest: AssetBacktest | None


@dataclass(frozen=True, kw_only=True)
class WindowFit:
    """Fits to disjoint windows of one length, and their mean distance from their own returns and from all."""

    count: int
    reversion_per_day: list[float]
    sigma: list[float]
    distance: float
    distance_overall: float


@dataclass(frozen=True, kw_only=True)
class AssetDiagnostics:
    observations: int
    log_likelihood: float | None
    aic: float | None
    # Sandwich standard errors of the fitted parameters.
    stderr: dict[str, float | list[float]]
    # Of the standardised shocks; `distance` is Kolmogorov and Smirnov's, from the normal law.
    skewness: float
    excess_kurtosis: float
    distance: float
    windows: dict[str, WindowFit]


@dataclass(frozen=True, kw_only=True)
class PortfolioResult(Result):
    """`greeks` and `parameter_risk` are those of `fixed.floor`, with the holdings kept as they are."""

    model: PortfolioModel
    fixed: Mix
    daily: Mix
    equal: Mix
    # The portfolio's size: what an output of 1 is in MWh a day.
    mean_mwh: float
    assets: dict[str, AssetOutcome]
    greeks: dict[str, Estimate] | None
    parameter_risk: float | None
    diagnostics: dict[str, AssetDiagnostics]
