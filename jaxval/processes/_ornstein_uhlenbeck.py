"""The exact transition of an Ornstein-Uhlenbeck process, dX = -reversion X dt + sigma dW."""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike


def ou_transition(reversion: ArrayLike, sigma: ArrayLike, dt: float = 1.0) -> tuple[Array, Array]:
    """The persistence and shock size in X(t + dt) = persistence X(t) + shock_size Z."""
    decay = jnp.asarray(reversion) * dt
    return jnp.exp(-decay), jnp.sqrt(-jnp.expm1(-2 * decay) / (2 * decay) * dt) * sigma


def ou_parameters(persistence: ArrayLike, shock_size: ArrayLike, dt: float = 1.0) -> tuple[Array, Array]:
    """The reversion and sigma that give this transition: the inverse of `ou_transition`."""
    reversion = -jnp.log(persistence) / dt
    return reversion, jnp.asarray(shock_size) / ou_transition(reversion, 1.0, dt)[1]
