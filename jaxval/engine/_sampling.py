"""How many paths to draw, and how."""

from dataclasses import dataclass

import numpy as np

from jaxval._errors import InputError
from jaxval._limits import MAX_PATHS
from jaxval._precision import Precision


@dataclass(frozen=True)
class Sampling:
    """The paths of a valuation. `chunk`, the paths that a device holds at once, affects only speed and memory."""

    paths: int = 100_000
    seed: int = 0
    antithetic: bool = False
    precision: Precision = "float32"
    chunk: int | None = None

    def __post_init__(self) -> None:
        for name in ("paths", "seed", "chunk"):
            if isinstance(number := getattr(self, name), np.integer):
                object.__setattr__(self, name, int(number))
        least = 4 if self.antithetic else 2
        if not isinstance(self.paths, int) or not least <= self.paths <= MAX_PATHS:
            raise InputError(f"paths must be a whole number from {least} to {MAX_PATHS:,}, but is {self.paths!r}.")
        if not 0 <= self.seed < 2**32:
            raise InputError(f"seed must be from 0 to {2**32 - 1}, but is {self.seed}.")
        if self.antithetic and self.paths % 2:
            raise InputError(f"Antithetic paths come in pairs: use {self.paths + 1} paths instead of {self.paths}.")
        if self.precision not in ("float32", "float64"):
            raise InputError(f"precision must be 'float32' or 'float64', but is {self.precision!r}.")
        if self.chunk is not None and (self.chunk < 2 or self.chunk % 2):
            raise InputError(f"chunk must be an even number of paths, but is {self.chunk}.")
