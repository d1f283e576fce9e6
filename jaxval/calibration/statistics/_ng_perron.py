"""The M tests for a unit root of Ng and Perron (2001), with lags chosen as by Perron and Qu (2007)."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from jaxtyping import Float

from jaxval._errors import InputError

# At 1, 5 and 10%, from Ng and Perron's Table 1. Every statistic rejects a unit root when it is below its value.
CRITICAL_VALUES = {
    "constant": {"mza": (-13.8, -8.1, -5.7), "msb": (0.174, 0.233, 0.275), "mzt": (-2.58, -1.98, -1.62)},
    "trend": {"mza": (-23.8, -17.3, -14.2), "msb": (0.143, 0.168, 0.185), "mzt": (-3.42, -2.91, -2.62)},
}
_LOCAL_ALTERNATIVE = {"constant": 7.0, "trend": 13.5}
_FEWEST_OBSERVATIONS = 50


@dataclass(frozen=True)
class NgPerron:
    lags: int
    mza: float
    msb: float
    mzt: float
    # Whether all three statistics reject a unit root at 5%.
    rejects: bool


def ng_perron(
    series: Float[np.ndarray, " day"],
    criterion: Literal["maic", "mbic"] = "maic",
    terms: Literal["constant", "trend"] = "trend",
    seasonal: Float[np.ndarray, "day term"] | None = None,
) -> NgPerron:
    """Test `series` after taking out a constant, with `terms="trend"` a line too, and any `seasonal` regressors."""
    size = len(series)
    if size < _FEWEST_OBSERVATIONS or not np.isfinite(series).all() or np.ptp(series) == 0:
        raise InputError(f"A unit root test needs {_FEWEST_OBSERVATIONS} or more values that vary, with none missing.")
    regressors = np.vander(np.arange(size) / size, 2 if terms == "trend" else 1)
    if seasonal is not None:
        regressors = np.hstack([regressors, seasonal])
    lags = _choose_lags(series - regressors @ _solve(regressors, series), criterion)

    root = 1 - _LOCAL_ALTERNATIVE[terms] / size
    detrended = series - regressors @ _solve(_quasi_difference(regressors, root), _quasi_difference(series, root))
    slopes, residuals = _regress_changes(detrended, lags, skip=lags)
    long_run_variance = residuals @ residuals / size / (1 - slopes[1:].sum()) ** 2
    spread = detrended[:-1] @ detrended[:-1] / size**2
    mza = float((detrended[-1] ** 2 / size - long_run_variance) / (2 * spread))
    msb = float(np.sqrt(spread / long_run_variance))
    statistics = {"mza": mza, "msb": msb, "mzt": mza * msb}
    rejects = all(statistic < CRITICAL_VALUES[terms][name][1] for name, statistic in statistics.items())
    return NgPerron(lags, mza, msb, mza * msb, rejects)


def _choose_lags(detrended: np.ndarray, criterion: str) -> int:
    most = int(12 * (len(detrended) / 100) ** 0.25)
    levels = detrended[most:-1]
    penalty = 2.0 if criterion == "maic" else np.log(len(levels))

    def information(lags: int) -> float:
        slopes, residuals = _regress_changes(detrended, lags, skip=most)
        variance = np.mean(residuals**2)
        return np.log(variance) + penalty * (slopes[0] ** 2 * (levels @ levels) / variance + lags) / len(levels)

    return min(range(1, most + 1), key=information)


def _regress_changes(series: np.ndarray, lags: int, skip: int) -> tuple[np.ndarray, np.ndarray]:
    """Each change after the first `skip`, on the level before it and on the `lags` changes before it."""
    changes = np.diff(series)
    regressors = np.column_stack([series[skip:-1], *(changes[skip - lag : -lag] for lag in range(1, lags + 1))])
    slopes = _solve(regressors, changes[skip:])
    return slopes, changes[skip:] - regressors @ slopes


def _quasi_difference(rows: np.ndarray, root: float) -> np.ndarray:
    return np.concatenate([rows[:1], rows[1:] - root * rows[:-1]])


def _solve(regressors: np.ndarray, target: np.ndarray) -> np.ndarray:
    return np.linalg.lstsq(regressors, target)[0]
