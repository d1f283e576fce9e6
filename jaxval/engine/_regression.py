"""Least squares for many targets at once, safe in float32 and when regressors repeat or do not vary."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

_FEW_ROWS, _MANY_PATHS = 16, 4096


def _product(left: Array, right: Array) -> Array:
    return jnp.matmul(left, right, precision="highest")


def _inner_products(left: Float[Array, "left path"], right: Float[Array, "right path"]) -> Float[Array, "left right"]:
    """On a CPU, a few long rows multiply two to four times as fast one at a time as they do as matrices."""
    if jax.default_backend() == "cpu" and max(len(left), len(right)) <= _FEW_ROWS and left.shape[1] >= _MANY_PATHS:
        return jax.lax.map(lambda row: _product(right, row), left)
    return _product(left, right.T)


def weighted_moments(
    rows: Float[Array, "row path"], shares: Float[Array, " path"]
) -> tuple[Float[Array, " row"], Float[Array, " row"]]:
    """Each row's mean, and one over its standard deviation: zero for a row that varies only by rounding."""
    # Measured from one path's value, so that a row which is constant has exactly no spread.
    origin = rows.max(axis=1, where=shares > 0, initial=-jnp.inf)
    offset = _product(rows - origin[:, None], shares)
    spread = jnp.sqrt(_product((rows - (origin + offset)[:, None]) ** 2, shares))
    varies = spread > 32 * jnp.finfo(rows.dtype).eps * jnp.abs(origin + offset)
    return origin + offset, jnp.where(varies, 1 / jnp.where(varies, spread, 1), 0)


class Regression(NamedTuple):
    """Regressors made ready for any number of targets. Not differentiated: a policy is held fixed."""

    # The whitened regressors times the paths' weights, and last the weights themselves.
    weighted: Float[Array, "regressor+1 path"]
    # From a target's products with the whitened regressors to its slopes.
    solution: Float[Array, "regressor regressor"]
    centre: Float[Array, " regressor"]

    @classmethod
    def on(cls, regressors: Float[Array, "regressor path"], shares: Float[Array, " path"]) -> "Regression":
        """`shares` are the paths' weights, and sum to 1."""
        regressors, roots = jax.lax.stop_gradient(regressors), jnp.sqrt(shares)
        centre, scale = weighted_moments(regressors, shares)
        columns = (regressors - centre[:, None]) * scale[:, None] * roots
        epsilon = jnp.finfo(columns.dtype).eps
        # Normal equations square the condition number, so whiten roughly and then solve on the whitened columns.
        variances, axes = jnp.linalg.eigh(_inner_products(columns, columns))
        whitening = axes.T / jnp.sqrt(jnp.maximum(variances, 100 * epsilon))[:, None]
        white = _product(whitening, columns)
        variances, axes = jnp.linalg.eigh(_inner_products(white, white))
        inverse = _product(axes * jnp.where(variances > 1e-3, 1 / jnp.maximum(variances, 1e-3), 0), axes.T)
        return cls(jnp.concatenate([white * roots, shares[None]]), _product(inverse, whitening) * scale, centre)

    def solve(
        self, targets: Float[Array, "target path"]
    ) -> tuple[Float[Array, " target"], Float[Array, "target regressor"]]:
        """Intercepts and slopes."""
        products = _inner_products(jax.lax.stop_gradient(targets), self.weighted)
        mean = products[:, -1]
        # The regressors are centred only to within rounding, which a large mean would magnify.
        slopes = _product(products[:, :-1] - mean[:, None] * self.weighted[:-1].sum(axis=1), self.solution)
        return mean - _product(slopes, self.centre), slopes


def regress(
    regressors: Float[Array, "regressor path"], targets: Float[Array, "target path"], shares: Float[Array, " path"]
) -> tuple[Float[Array, " target"], Float[Array, "target regressor"]]:
    """Intercepts and slopes, with path weights that sum to 1."""
    return Regression.on(regressors, shares).solve(targets)
