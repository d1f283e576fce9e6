"""The margins of a copula's sample, and its likelihood where many observations share one value."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.typing import ArrayLike

from jaxval._errors import InputError, warn
from jaxval._parameters import Numbers
from jaxval.calibration._arguments import finite_numbers
from jaxval.distributions._copula import Copula

_FEWEST_PAIRS = 20
# Ranks taken within each month tie in thirtieths, and stand as they are. Beyond this share, a tie is a pile.
_PILE = 0.05
# Where there is a pile, ties of this share or more are treated as intervals.
_INTERVAL = 0.005
_UNEVEN = 0.25
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(16)


class Margin(NamedTuple):
    """Each observation lies within `reach` of its `rank`. With no ties, `reach` is None."""

    rank: Float[np.ndarray, " pair"]
    reach: Float[np.ndarray, " pair"] | None = None

    def padded(self, more: int) -> "Margin":
        reach = None if self.reach is None else np.pad(self.reach, (0, more))
        return Margin(np.pad(self.rank, (0, more), constant_values=0.5), reach)

    def shifted(self, step: float) -> "Margin":
        """An end that is at 0 or 1 stays there."""
        if self.reach is None:
            return Margin(self.rank + step)
        low, high = self.rank - self.reach, self.rank + self.reach
        low, high = low + step * (low > 1e-12), high + step * (high < 1 - 1e-12)
        return Margin((low + high) / 2, (high - low) / 2)


def margin_of(name: str, given: ArrayLike) -> Margin:
    ranks = finite_numbers(name, given)
    if ranks.ndim != 1 or len(ranks) < _FEWEST_PAIRS:
        raise InputError(
            f"{name} must be one series of at least {_FEWEST_PAIRS} ranks, but has the shape {ranks.shape}."
        )
    if not 0 <= ranks.min() < ranks.max() <= 1:
        raise InputError(f"{name} must be ranks that vary between 0 and 1. Rank the n values, and divide by n + 1.")
    values, group, counts = np.unique(ranks, return_inverse=True, return_counts=True)
    shares, tops = counts / len(ranks), np.cumsum(counts) / len(ranks)
    # Ties that were clipped to just inside an end would all count as extremes.
    clipped = any(counts[end] > 1 and gap < shares[end] / 4 for end, gap in ((0, values[0]), (-1, 1 - values[-1])))
    piled = clipped or (counts.max() > 1 and shares.max() > _PILE)
    uneven = np.maximum(values - tops, tops - shares - values).max() > _UNEVEN + len(ranks) ** -0.5
    if not (piled or uneven or values[0] == 0 or values[-1] == 1):
        return Margin(ranks)
    points = (np.cumsum(counts) - (counts - 1) / 2) / (len(ranks) + 1)
    if not piled:
        reason = "is far from evenly spread between 0 and 1" if uneven else "reaches 0 or 1"
        warn(f"{name} {reason}, so its values were ranked and divided by n + 1.")
        return Margin(points[group])
    warn(
        f"{shares.max():.0%} of {name} is tied at {values[counts.argmax()]:g}. Its values were ranked, and each tie "
        "counts as lying anywhere among the ranks that it takes up."
    )
    wide = (counts > 1) & (shares >= _INTERVAL)
    return Margin(np.where(wide, tops - shares / 2, points)[group], np.where(wide, shares / 2, 0)[group])


def log_likelihoods(law: Copula, u: Margin, v: Margin) -> Float[Array, " pair"]:
    """The logarithm of the mean density over each pair's point, line or rectangle. Every family is symmetric."""
    points = law.log_density(u.rank, v.rank)
    if u.reach is None and v.reach is None:
        return points
    rank: Numbers
    reach: Numbers
    given: Numbers
    if u.reach is None or v.reach is None:
        tied, other = (v, u) if u.reach is None else (u, v)
        rank, reach, given, weights = tied.rank, tied.reach, other.rank[None], np.ones(1)
    else:
        # The wider side is integrated exactly, and the narrower by quadrature.
        first = u.reach >= v.reach
        rank, reach = jnp.where(first, u.rank, v.rank), jnp.maximum(u.reach, v.reach)
        given = jnp.where(first, v.rank, u.rank) + jnp.minimum(u.reach, v.reach) * jnp.asarray(_NODES)[:, None]
        weights = _WEIGHTS / 2
    width = jnp.where(reach > 0, 2 * reach, 1)
    below = law.conditional(jnp.stack([rank - width / 2, rank + width / 2])[:, None], given)
    mass = (jnp.asarray(weights)[:, None] * (below[1] - below[0])).sum(axis=0)
    # A difference of probabilities resolves nothing finer.
    return jnp.where(reach > 0, jnp.log((jnp.maximum(mass, 0) + 1e-14) / width), points)
