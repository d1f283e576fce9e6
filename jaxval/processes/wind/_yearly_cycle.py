"""The sine and cosine of the time of year, for days that are only known inside compiled code."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from jaxval.processes._seasonality import fourier_terms

YEAR = 365.25
# The cycle repeats exactly after four years, so float32 never has to hold a large phase.
_REPEAT = 1461


def yearly_cycle(days: Int[ArrayLike, " day"]) -> Float[Array, "day 2"]:
    """The terms of each day, counted from 1970-01-01."""
    return jnp.asarray(fourier_terms(np.arange(_REPEAT), [YEAR]))[jnp.asarray(days) % _REPEAT]
