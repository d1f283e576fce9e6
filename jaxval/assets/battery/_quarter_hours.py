"""Quarter-hour prices from hourly ones, by the pattern that real quarter-hours have within their hour.

A quarter departs from its hour in proportion to the steps to the hours either side, as prices ramp, and by a
remainder. The remainder is a real day's, scaled by how far the day's hourly prices spread. The four departures sum to
zero, so quotes, hedges and every other asset stay those of the hourly market.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

QUARTERS = 4
# Keeps the derivative of a flat day's spread finite, in squared money per MWh.
_FLAT = 1e-6


class QuarterHours(NamedTuple):
    """For each delivery day."""

    # To the step to the hour before, and to the hour after.
    slopes: Float[ArrayLike, "*day 2 quarter"]
    remainders: Float[ArrayLike, "*day hour quarter"]

    @classmethod
    def fit(cls, history: Float[np.ndarray, "day 24 quarter"], days: int, slots: int) -> "QuarterHours":
        """The delivery days take the remainders of the days in `history` in turn."""
        hours = history.mean(axis=-1)
        departures, steps = history - hours[..., None], np.diff(hours, axis=1)
        design = np.stack([np.pad(-steps, ((0, 0), (1, 0))), np.pad(steps, ((0, 0), (0, 1)))], axis=-1)
        slopes = np.linalg.lstsq(design.reshape(-1, 2), departures.reshape(-1, QUARTERS))[0]
        # A day whose hours are nearly flat would otherwise lend an enormous remainder.
        spreads = np.maximum(hours.std(axis=1), max(np.median(hours.std(axis=1)) / 4, _FLAT))
        remainders = (departures - design @ slopes) / spreads[:, None, None]
        lent = remainders[np.arange(days) % len(history)][:, np.minimum(np.arange(slots), 23)]
        return cls(np.tile(slopes, (days, 1, 1)), lent)

    def prices(self, hourly: Float[Array, " hour"], real: Bool[Array, " hour"]) -> Float[Array, " hour*quarter"]:
        """Call this on one day's slice."""
        steps, shares = jnp.diff(hourly) * real[1:], real / real.sum()
        spread = jnp.sqrt((shares * (hourly - (shares * hourly).sum()) ** 2).sum() + _FLAT)
        slopes = jnp.asarray(self.slopes)
        ramps = jnp.pad(-steps, (1, 0))[:, None] * slopes[0] + jnp.pad(steps, (0, 1))[:, None] * slopes[1]
        return (hourly[:, None] + ramps + spread * self.remainders).ravel()
