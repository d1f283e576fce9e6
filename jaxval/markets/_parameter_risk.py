"""The standard deviation of a figure that comes from estimating its model. It is None where nothing was estimated."""

from collections.abc import Iterable, Iterator, Mapping

import numpy as np

from jaxval._estimate import Estimate

_JACKKNIFE_BLOCKS = 20


def delta_method(greeks: Mapping[str, Estimate], keys: Iterable[str], covariance: np.ndarray) -> float | None:
    """`covariance` is that of the parameters `keys`, flattened in order. An empty parameter need have no Greek."""
    if not covariance.any():
        return None
    slopes = np.concatenate([np.ravel(greeks[key].mean) for key in keys if key in greeks])
    return float(np.sqrt(max(slopes @ covariance @ slopes, 0.0)))


def independent(*risks: float | None) -> float | None:
    """The risk from several fits whose errors are independent."""
    return float(np.linalg.norm([risk or 0.0 for risk in risks])) or None


def without_each_block(series: np.ndarray) -> Iterator[np.ndarray]:
    """Copies of `series` with one stretch of days after another missing. Whole stretches keep the days' dependence."""
    for block in np.array_split(np.arange(len(series)), _JACKKNIFE_BLOCKS):
        copy = series.copy()
        copy[block] = np.nan
        yield copy


def jackknife_deviation(figures: list[float]) -> float:
    """The standard deviation of a figure, from its values on the copies of `without_each_block`."""
    return float(np.std(figures) * np.sqrt(len(figures) - 1))
