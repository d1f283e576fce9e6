"""The error of an estimate from hourly data, in which neighbouring hours are far from independent."""

import numpy as np

_MEMORY_HOURS = 72


def long_run_covariance(influence: np.ndarray) -> np.ndarray:
    """The covariance of the column sums of an array with the axes (hour, estimate), by Newey and West (1987)."""
    # Summing the squares of moving sums applies Bartlett's weights.
    sums = np.stack([np.convolve(column, np.ones(_MEMORY_HOURS)) for column in influence.T])
    return sums @ sums.T / _MEMORY_HOURS
