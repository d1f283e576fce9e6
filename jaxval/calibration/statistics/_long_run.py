"""The error of an estimate from a series in which neighbouring observations are far from independent."""

import numpy as np
from jaxtyping import Float

MEMORY_HOURS = 72


def long_run_covariance(influence: Float[np.ndarray, "step estimate"], memory: int) -> np.ndarray:
    """The covariance of the column sums, by Newey and West (1987), if steps `memory` apart are independent."""
    # Summing the squares of moving sums applies Bartlett's weights.
    sums = np.stack([np.convolve(column, np.ones(memory)) for column in influence.T])
    return sums @ sums.T / memory
