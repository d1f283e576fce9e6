"""Tests of a model's residuals, by statsmodels."""

import warnings
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike


@dataclass(frozen=True)
class ResidualTest:
    """A test's outcome. A small `p_value` rejects its null hypothesis."""

    statistic: float
    p_value: float
    lags: int


def adf_test(series: ArrayLike, lags: int | None = None) -> ResidualTest:
    """The augmented Dickey-Fuller test with a constant. The null is a unit root. AIC chooses `lags` if not given."""
    from statsmodels.tsa.stattools import adfuller

    with warnings.catch_warnings(action="ignore", category=FutureWarning):
        test = adfuller(np.asarray(series, dtype=float), maxlag=lags, autolag="AIC" if lags is None else None)
    statistic, p_value, used_lags, *_ = test
    return ResidualTest(float(statistic), float(p_value), int(used_lags))


def arch_test(residuals: ArrayLike, lags: int = 10) -> ResidualTest:
    """Engle's (1982) ARCH-LM test. The null is that past squared residuals do not predict the next one."""
    from statsmodels.stats.diagnostic import het_arch

    with warnings.catch_warnings(action="ignore", category=FutureWarning):
        statistic, p_value, *_ = het_arch(np.asarray(residuals, dtype=float), nlags=lags)
    return ResidualTest(float(statistic), float(p_value), lags)
