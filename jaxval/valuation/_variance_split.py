"""Where the variance of a value comes from."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from jaxval._estimate import Estimate, sample_mean

# Each source costs one more pass over so many paths.
SPLIT_PATHS = 512


@dataclass(frozen=True)
class VarianceSplit:
    """Shares of the unhedged variance, which sum to one.

    `level` is what goes when lasting risk is switched off, `rest` what then goes with the model's drift, and
    `weather` what is left.
    """

    level: Estimate
    weather: Estimate
    rest: Estimate

    @classmethod
    def of(cls, cash: np.ndarray, calmer: Mapping[str, np.ndarray], antithetic: bool) -> "VarianceSplit | None":
        """`calmer` is the cash of the first paths without "level", if there is any, and then without "rest" too."""
        first = cash[: len(calmer["rest"])]
        whole, steady, weather = (
            sample_mean((draws - draws.mean()) ** 2, antithetic)
            for draws in (cash if "level" in calmer else first, calmer.get("level", first), calmer["rest"])
        )
        if not whole.mean > 0:
            return None
        return cls((whole - steady) / whole, weather / whole, (steady - weather) / whole)
