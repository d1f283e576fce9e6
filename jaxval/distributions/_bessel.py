"""The modified Bessel function of the second kind, differentiable in its order and its argument."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp
from jaxtyping import Array, ArrayLike

_NODES = 128
# The integrand is cut where it has fallen to exp(-_DEPTH) of its peak.
_DEPTH = 38.0


def log_bessel_k(order: ArrayLike, x: ArrayLike) -> Array:
    """log K(order, x), for any real order and x > 0. In float64 it has eleven digits for x from 1e-6 up.

    It is the trapezoid rule on K = 1/2 integral of exp(order t - x cosh t) over all t, which converges geometrically.
    The integrand is positive and summed in logarithms, so nothing cancels or overflows.
    """
    order, x = jnp.asarray(order, dtype=float), jnp.asarray(x, dtype=float)
    order = jnp.where(order < 0, -order, order)
    low, width = _window(*jax.lax.stop_gradient((order, x)))
    t = low[..., None] + width[..., None] * np.linspace(0, 1, _NODES)
    # x (cosh t - 1) is written as a square, which stays exact where x is large and t small.
    exponent = order[..., None] * t - 2 * x[..., None] * jnp.sinh(t / 2) ** 2
    return logsumexp(exponent, axis=-1) + jnp.log(width / (2 * (_NODES - 1))) - x


def _window(order: Array, x: Array) -> tuple[Array, Array]:
    """The start and width of an interval around the peak, from bounds on how fast each side falls."""
    curvature = jnp.hypot(order, x)
    right = 2 * jnp.arcsinh(jnp.sqrt(_DEPTH / (2 * curvature)))
    by_argument = 2 * jnp.arcsinh(jnp.sqrt(_DEPTH * (curvature + order) / 2) / x)
    by_order = _DEPTH / order + jnp.sqrt(2 * _DEPTH / order)
    left = jnp.minimum(by_argument, by_order)
    return jnp.arcsinh(order / x) - left, left + right
