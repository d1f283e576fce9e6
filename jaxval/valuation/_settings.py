"""The keys of `[valuation]`."""

import datetime
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from jaxval._limits import MAX_PATHS
from jaxval._schema import Section
from jaxval.data._spec import Day
from jaxval.engine._sampling import Sampling


def yearly_share(rate: float) -> float:
    if not -0.5 <= rate < 1:
        raise ValueError(f"must be a yearly share, such as 0.07 for 7%, but is {rate:g}.")
    return rate


def _not_one(paths: int) -> int:
    if paths == 1:
        raise ValueError("one path gives no standard error. Use 0, or 2 or more.")
    return paths


def _plausible_start(start: datetime.date) -> datetime.date:
    if not 1970 <= start.year < 2150:
        raise ValueError(f"{start} is not between 1970 and 2150. Check its year.")
    return start


Rate = Annotated[float, AfterValidator(yearly_share)]


BoundPaths = Annotated[int, Field(ge=0, le=1_000_000), AfterValidator(_not_one)]


FirstDay = Annotated[Day, AfterValidator(_plausible_start)]


class SamplingSection(Section):
    """The keys of `[valuation]` that every simulation has."""

    paths: Annotated[int, Field(ge=2, le=MAX_PATHS)] = 10_000
    """How many paths are simulated."""
    seed: Annotated[int, Field(ge=0, lt=2**32)] = 0
    """The same seed gives the same paths."""
    antithetic: bool = False
    """Whether paths come in mirrored pairs."""
    precision: Literal["float32", "float64"] = "float32"
    """Of the simulation. Sums over paths are always in float64."""
    chunk: int | None = None
    """The paths that a device holds at once, which affects only speed and memory."""
    greeks: bool = False
    """Whether to find the sensitivities to the inputs."""

    @property
    def sampling(self) -> Sampling:
        return Sampling(self.paths, self.seed, self.antithetic, self.precision, self.chunk)

    @model_validator(mode="after")
    def _check_sampling(self) -> Self:
        _ = self.sampling
        return self
