"""Means with their standard errors, gathered chunk by chunk in float64."""

from dataclasses import dataclass
from typing import Any

import numpy as np


@dataclass(frozen=True)
class Estimate:
    """A simulated figure and its Monte Carlo standard error: two floats, or two arrays of one shape."""

    mean: Any
    stderr: Any = 0.0

    def __post_init__(self) -> None:
        mean = np.asarray(self.mean, dtype=float)
        stderr = np.broadcast_to(np.asarray(self.stderr, dtype=float), mean.shape)
        object.__setattr__(self, "mean", mean if mean.ndim else float(mean))
        object.__setattr__(self, "stderr", stderr.copy() if mean.ndim else float(stderr))

    def __getitem__(self, index: Any) -> "Estimate":
        return Estimate(self.mean[index], self.stderr[index])

    def __format__(self, spec: str) -> str:
        return f"{self.mean:{spec}} ± {self.stderr:{spec}}"

    def scaled(self, factor: Any) -> "Estimate":
        return Estimate(self.mean * factor, self.stderr * np.abs(factor))


@dataclass(frozen=True)
class Moments:
    """The count, mean and summed squared deviations of independent draws."""

    count: int
    mean: np.ndarray
    squares: np.ndarray

    @classmethod
    def of(cls, draws: np.ndarray, antithetic: bool = False) -> "Moments":
        """Paths lie on the last axis. An antithetic pair counts as one draw: its mean."""
        draws = np.array(draws, dtype=float)
        if antithetic:
            draws = (draws[..., 0::2] + draws[..., 1::2]) / 2
        mean = draws.mean(axis=-1)
        draws -= mean[..., None]
        return cls(draws.shape[-1], mean, np.einsum("...p,...p->...", draws, draws))

    def merged(self, other: "Moments") -> "Moments":
        count = int(self.count + other.count)
        shift = other.mean - self.mean
        squares = self.squares + other.squares + shift**2 * (self.count * other.count / count)
        return Moments(count, self.mean + shift * (other.count / count), squares)

    def estimate(self) -> Estimate:
        return Estimate(self.mean, np.sqrt(self.squares / max(self.count - 1, 1) / self.count))


def sample_mean(draws: np.ndarray, antithetic: bool = False) -> Estimate:
    return Moments.of(draws, antithetic).estimate()


def sample_quantile(draws: np.ndarray, level: float, antithetic: bool = False) -> Estimate:
    """The value that a share `level` of the paths stay below, with Woodruff's standard error."""
    quantile = np.quantile(draws, level, axis=-1)
    level_error = np.mean(sample_mean(draws <= np.asarray(quantile)[..., None], antithetic).stderr)
    low, high = np.quantile(draws, np.clip([level - 2 * level_error, level + 2 * level_error], 0, 1), axis=-1)
    return Estimate(quantile, (high - low) / 4)
