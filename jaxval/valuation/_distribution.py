"""How a figure is spread over the paths."""

from dataclasses import dataclass

import numpy as np

from jaxval._estimate import Estimate, Figure, linearised, sample_mean, sample_quantile
from jaxval.engine._sampling import Sampling


@dataclass(frozen=True)
class Distribution:
    """Px is the level exceeded on x% of the paths, so `p90` is the low one."""

    std: Estimate
    p90: Estimate
    p50: Estimate
    p10: Estimate

    @classmethod
    def of(cls, draws: np.ndarray, antithetic: bool = False) -> "Distribution":
        variance = sample_mean((draws - draws.mean()) ** 2, antithetic).scaled(len(draws) / max(len(draws) - 1, 1))
        quantiles = (sample_quantile(draws, level, antithetic) for level in (0.1, 0.5, 0.9))
        return cls(square_root(variance), *quantiles)


def square_root(variance: Estimate) -> Estimate:
    root = np.sqrt(max(variance.mean, 0.0))
    return linearised(root, [(1 / (2 * root) if root else 0.0, variance)])


def with_error(mean: Figure, kept: np.ndarray, sampling: Sampling) -> Estimate:
    """A mean over all the paths of `sampling`, with the error that the `kept` ones imply. Paths lie last."""
    return linearised(mean, [(np.sqrt(kept.shape[-1] / sampling.paths), sample_mean(kept, sampling.antithetic))])


def at_risk(mean: Estimate, draws: np.ndarray, confidence: float, antithetic: bool = False) -> Estimate:
    """How far below its mean a figure falls, with this confidence."""
    return mean - sample_quantile(draws, 1 - confidence, antithetic)
