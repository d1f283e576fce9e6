"""Scores of forecasts that are given as simulated paths (Gneiting and Raftery, 2007). Lower is better."""

import numpy as np
from jaxtyping import Float


def crps(paths: Float[np.ndarray, "day path"], actual: Float[np.ndarray, " day"]) -> float:
    """The mean continuous ranked probability score, in the unit of `actual`, without bias from the number of paths."""
    ordered, count = np.sort(np.asarray(paths, dtype=float), axis=-1), paths.shape[-1]
    half_spread = ordered @ (2 * np.arange(count) - count + 1) / (count * (count - 1))
    return float(np.mean(np.abs(ordered - actual[:, None]).mean(axis=-1) - half_spread))


def rmsfe(paths: Float[np.ndarray, "day path"], actual: Float[np.ndarray, " day"]) -> float:
    """The root mean squared error of the paths' mean."""
    return float(np.sqrt(np.mean((paths.mean(axis=-1, dtype=float) - actual) ** 2)))
