"""Means with their standard errors, gathered chunk by chunk in float64.

Draws are also summed in batches, by their number modulo `BATCHES`. Two figures from the same paths then know their
covariance, so a sum, a difference or a ratio of them has an honest error without any path being kept.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from jaxval._errors import warn
from jaxval._spelling import spell_estimate

# An error from this many batches is itself uncertain by 3%.
BATCHES = 512
# Larger arrays, such as a year of hourly prices, go without batches.
_MOST_BATCHED = 4096
# Figures that are dear to find path by path are summed in fewer blocks, whose error is itself uncertain by 9%.
BLOCKS = 64
_HANDFUL = 5

# A float, or a NumPy array of them.
Figure = Any


@dataclass(frozen=True)
class Estimate:
    """A simulated figure and its Monte Carlo standard error.

    Estimates can be added, subtracted, multiplied and divided. Where both come from the same paths, the error allows
    for that; for a product or a ratio it is first-order. Printed with no format, both are rounded to the error.

    Args:
        mean: The figure, a float or an array.
        stderr: Its standard error, in the same unit and shape. Zero where nothing is random.

    Example:
        >>> print(jaxval.Estimate(34_378_512, 60_368) - 378_512)
        34,000,000 ± 60,000
    """

    mean: Figure
    stderr: Figure = 0.0
    # Each batch's part of the error, on a last axis; their squares sum to about stderr ** 2. None if unknown.
    _batches: ClassVar[np.ndarray | None] = None
    # Makes `array * estimate` come here.
    __array_ufunc__: ClassVar[None] = None

    def __post_init__(self) -> None:
        mean = np.asarray(self.mean, dtype=float)
        stderr = np.broadcast_to(np.asarray(self.stderr, dtype=float), mean.shape)
        object.__setattr__(self, "mean", mean if mean.ndim else float(mean))
        object.__setattr__(self, "stderr", stderr.copy() if mean.ndim else float(stderr))

    def __getitem__(self, index: Any) -> "Estimate":
        within = (*(index if isinstance(index, tuple) else (index,)), slice(None))
        return batched(self.mean[index], self.stderr[index], None if self._batches is None else self._batches[within])

    def __format__(self, spec: str) -> str:
        if spec or np.ndim(self.mean):
            return f"{self.mean:{spec}} ± {self.stderr:{spec}}"
        return " ".join(spell_estimate(self.mean, self.stderr)).strip()

    def __str__(self) -> str:
        return format(self)

    def scaled(self, factor: Figure) -> "Estimate":
        """The figure and its error times a number that is not random."""
        return linearised(self.mean * factor, [(factor, self)])

    def __neg__(self) -> "Estimate":
        return self.scaled(-1)

    def __add__(self, other: "Estimate | Figure") -> "Estimate":
        other = _as_estimate(other)
        return linearised(self.mean + other.mean, [(1, self), (1, other)])

    def __sub__(self, other: "Estimate | Figure") -> "Estimate":
        return self + -_as_estimate(other)

    def __rsub__(self, other: "Estimate | Figure") -> "Estimate":
        return -self + other

    def __mul__(self, other: "Estimate | Figure") -> "Estimate":
        other = _as_estimate(other)
        return linearised(self.mean * other.mean, [(other.mean, self), (self.mean, other)])

    def __truediv__(self, other: "Estimate | Figure") -> "Estimate":
        other = _as_estimate(other)
        ratio = self.mean / other.mean
        return linearised(ratio, [(1 / other.mean, self), (-ratio / other.mean, other)])

    def __rtruediv__(self, other: "Estimate | Figure") -> "Estimate":
        return _as_estimate(other) / self

    __radd__ = __add__
    __rmul__ = __mul__


def _as_estimate(figure: Estimate | Figure) -> Estimate:
    return figure if isinstance(figure, Estimate) else Estimate(figure)


def batched(mean: Figure, stderr: Figure, batches: np.ndarray | None) -> Estimate:
    estimate = Estimate(mean, stderr)
    object.__setattr__(estimate, "_batches", batches)
    return estimate


def linearised(mean: Figure, terms: Iterable[tuple[Figure, Estimate]]) -> Estimate:
    """`mean`, with the error of the sum of slope x figure over `terms`. A figure with no batches is independent."""
    random = [(np.asarray(slope, float), figure) for slope, figure in terms if np.any(figure.stderr)]
    parts = [slope[..., None] * figure._batches for slope, figure in random if figure._batches is not None]
    # A block is a union of batches, so figures of both kinds meet in blocks.
    count = min((part.shape[-1] for part in parts), default=BATCHES)
    parts = [part.reshape(*part.shape[:-1], part.shape[-1] // count, count).sum(axis=-2) for part in parts]
    batches = np.broadcast_to(sum(parts), (*np.shape(mean), count)) if parts else None
    if len(random) == 1:
        return batched(mean, np.abs(random[0][0]) * random[0][1].stderr, batches)
    alone = sum((slope * figure.stderr) ** 2 for slope, figure in random if figure._batches is None)
    together = 0.0 if batches is None else np.square(batches).sum(axis=-1)
    return batched(mean, np.sqrt(alone + together), batches if len(parts) == len(random) else None)


def total(figures: Estimate) -> Estimate:
    """The sum of an array's entries."""
    entries = [figures[place] for place in np.ndindex(np.shape(figures.mean))] if np.ndim(figures.mean) else [figures]
    return linearised(np.sum(figures.mean), [(1, entry) for entry in entries])


@dataclass(frozen=True)
class Moments:
    """The count, mean and summed squared deviations of independent draws, and each batch's count and sum."""

    count: int
    mean: np.ndarray
    squares: np.ndarray
    # Both are empty for an array that is too large.
    batch_counts: np.ndarray
    batch_sums: np.ndarray

    @classmethod
    def of(cls, draws: np.ndarray, antithetic: bool = False, first: int = 0) -> "Moments":
        """Paths lie on the last axis, numbered from `first`. An antithetic pair counts as one draw: its mean."""
        draws = np.array(draws, dtype=float)
        if antithetic:
            draws, first = (draws[..., 0::2] + draws[..., 1::2]) / 2, first // 2
        mean, count = draws.mean(axis=-1), draws.shape[-1]
        batches = [np.zeros(0)] * 2
        if mean.size <= _MOST_BATCHED:
            batches = [_batch_sums(numbers, first) for numbers in (np.ones(count), draws)]
        draws -= mean[..., None]
        return cls(count, mean, np.einsum("...p,...p->...", draws, draws), *batches)

    @classmethod
    def of_blocks(cls, sums: np.ndarray, antithetic: bool, paths: range) -> "Moments":
        """From the sums over these paths by their draw's number modulo `BLOCKS`. The error then rests on the blocks."""
        draws = np.arange(paths.start, paths.stop)[:: 1 + antithetic] // (1 + antithetic)
        counts = np.bincount(draws % BLOCKS, minlength=BLOCKS)
        return cls(len(draws), np.zeros(0), np.zeros(0), counts, np.zeros(0)).with_sums(sums / (1 + antithetic))

    def with_sums(self, sums: np.ndarray) -> "Moments":
        """Those of another figure over the same blocks."""
        sums = np.asarray(sums, dtype=float)
        mean = sums.sum(axis=-1) / self.count
        return Moments(self.count, mean, 0 * mean, self.batch_counts, sums)

    def merged(self, other: "Moments") -> "Moments":
        count = int(self.count + other.count)
        shift = other.mean - self.mean
        squares = self.squares + other.squares + shift**2 * (self.count * other.count / count)
        batches = (self.batch_counts + other.batch_counts, self.batch_sums + other.batch_sums)
        return Moments(count, self.mean + shift * (other.count / count), squares, *batches)

    def estimate(self) -> Estimate:
        stderr = np.sqrt(self.squares / max(self.count - 1, 1) / self.count)
        if not self.batch_counts.size:
            return Estimate(self.mean, stderr)
        used = min(int(self.count), len(self.batch_counts))
        deviations = self.batch_sums - self.batch_counts * np.asarray(self.mean)[..., None]
        deviations *= np.sqrt(used / max(used - 1, 1)) / self.count
        if len(self.batch_counts) == BLOCKS:
            stderr = np.sqrt(np.square(deviations).sum(axis=-1))
        return batched(self.mean, stderr, deviations)


def _batch_sums(draws: np.ndarray, first: int) -> np.ndarray:
    whole = draws.shape[-1] // BATCHES * BATCHES
    sums = draws[..., :whole].reshape(*draws.shape[:-1], whole // BATCHES, BATCHES).sum(axis=-2)
    sums[..., : draws.shape[-1] - whole] += draws[..., whole:]
    return np.roll(sums, first % BATCHES, axis=-1)


def sample_mean(draws: np.ndarray, antithetic: bool = False) -> Estimate:
    return Moments.of(draws, antithetic).estimate()


def sample_quantile(draws: np.ndarray, level: float, antithetic: bool = False, pooled: bool = False) -> Estimate:
    """The value that a share `level` of the paths stay below, with Woodruff's standard error.

    With `pooled`, the rows are several draws from each path, such as its years, and there is one quantile of all.
    """
    axis = None if pooled else -1
    quantile = np.quantile(draws, level, axis=axis)
    under = draws <= np.asarray(quantile)[..., None]
    below = sample_mean(under.mean(axis=0) if pooled else under, antithetic)
    level_error = np.mean(below.stderr)
    low, high = np.quantile(draws, np.clip([level - 2 * level_error, level + 2 * level_error], 0, 1), axis=axis)
    batches = below.scaled((low - high) / 4 / level_error)._batches if level_error else None
    return batched(quantile, (high - low) / 4, batches)


def warn_if_carried_by_few(name: str, figure: Estimate) -> None:
    """With tails that heavy, another seed gives another figure, and the standard error does not show it."""
    if figure._batches is None or np.ndim(figure.mean):
        return
    sizes = np.sort(np.abs(figure._batches))
    few, variance = sizes[-_HANDFUL:], sizes @ sizes
    # In a small sample a handful of paths always hold much of the variance.
    if np.count_nonzero(sizes) >= 20 * _HANDFUL and few @ few > variance / 2 and few.sum() > 0.03 * abs(figure.mean):
        warn(
            f"{name}: a handful of paths carry it. {_HANDFUL} move it by {few.sum():,.3g} and hold "
            f"{few @ few / variance:.0%} of its variance, so its standard error cannot be trusted. "
            "Try other seeds and more paths, and check the model's tails and caps."
        )
