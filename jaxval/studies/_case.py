"""Tables that the cases of all studies share."""

from typing import Annotated, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from jaxval._limits import MAX_PATHS
from jaxval._schema import Section
from jaxval.engine._sampling import Sampling


def yearly_share(rate: float) -> float:
    if not -0.5 <= rate < 1:
        raise ValueError(f"must be a yearly share, such as 0.07 for 7%, but is {rate:g}.")
    return rate


Rate = Annotated[float, AfterValidator(yearly_share)]


class Case(Section):
    """A whole case. Each study adds its own tables."""

    study: str
    name: str | None = None
    # A label for sums of money; nothing is converted.
    currency: str = "EUR"


class SamplingSection(Section):
    """The keys of `[valuation]` that every simulation has."""

    paths: Annotated[int, Field(ge=2, le=MAX_PATHS)] = 10_000
    seed: Annotated[int, Field(ge=0, lt=2**32)] = 0
    antithetic: bool = False
    precision: Literal["float32", "float64"] = "float32"
    chunk: int | None = None
    greeks: bool = False

    @property
    def sampling(self) -> Sampling:
        return Sampling(self.paths, self.seed, self.antithetic, self.precision, self.chunk)

    @model_validator(mode="after")
    def _check_sampling(self) -> Self:
        _ = self.sampling
        return self
