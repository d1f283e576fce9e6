"""The case of the gas-plant study."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, Discriminator, Field, Tag, model_validator

from jaxval._limits import MAX_DAYS
from jaxval._schema import NonNegative, Positive, Section
from jaxval.assets.plant._plant import Plant, Start
from jaxval.cases._case import Case
from jaxval.cases._hourly_case import HistorySection, check_known_prices
from jaxval.data._spec import SeriesSpec
from jaxval.markets.forwards._tables import FuelForwardsSection
from jaxval.markets.merit_order._tables import MarketData, MeritOrderSection, Wanted
from jaxval.markets.vecm._parts import PRICES
from jaxval.markets.vecm._section import VecmSection
from jaxval.valuation._gammas import GammaSection
from jaxval.valuation._settings import BoundPaths, FirstDay, Rate


def _share(efficiency: float) -> float:
    if not 0 < efficiency <= 1:
        example = f"{efficiency / 100:g} for {efficiency:g}%" if 1 < efficiency <= 100 else "0.45 for 45%"
        raise ValueError(
            f"an efficiency is a share above 0 and at most 1, but this is {efficiency:g}. Write {example}."
        )
    return efficiency


Efficiency = Annotated[float, AfterValidator(_share)]
Hours = Annotated[int, Field(ge=0, le=720)]


class PlantData(MarketData):
    """Price history. The cointegrated model takes daily means; known prices and the merit-order model take hours."""

    power: SeriesSpec
    """Per MWh."""
    gas: SeriesSpec
    """Per MWh of gas."""
    carbon: SeriesSpec
    """Per tonne of CO2."""

    @property
    def prices(self) -> Wanted:
        return {name: (getattr(self, name), f"data.{name}", "price") for name in PRICES}


class EfficiencySection(Section):
    """MWh of power per MWh of gas. Between the two loads, the gas burnt is linear in output."""

    at_min: Efficiency
    """At minimum load."""
    at_max: Efficiency
    """At maximum load."""


class StartSection(Section):
    """A kind of start: hot, warm or cold."""

    after_hours: Hours = 0
    """It applies once the plant has been idle for this many hours."""
    hours: Hours = 0
    """How long it takes, without output."""
    fuel_mwh: NonNegative = 0.0
    """The gas that it burns, spread evenly over its hours."""
    cost: NonNegative = 0.0
    """Money paid in its first hour."""


class PlantSection(Section):
    """The plant. It begins idle and cold, and owes nothing at the horizon."""

    min_mw: NonNegative
    """The least output while running."""
    max_mw: Positive
    """The most output."""
    efficiency: Efficiency | EfficiencySection
    """MWh of power per MWh of gas: one share, or one at each end of the load range."""
    carbon_intensity: Annotated[float, Field(ge=0, le=2)] = 0.2
    """Tonnes of CO2 per MWh of gas."""
    variable_cost: float = 0.0
    """Per MWh of power."""
    min_up_hours: Hours = 1
    """The shortest run."""
    min_down_hours: Hours = 1
    """The shortest time without output, the hours of the start included."""
    ramp_mw_per_hour: Positive | None = None
    """The most that output changes in an hour. A run begins and ends at no more than this or `min_mw`."""
    starts: Annotated[list[StartSection], Field(max_length=10)] = Field(default_factory=lambda: [StartSection()])
    """From hot to cold. By default a start is free and takes no time."""
    table: Literal["usual", "ladder"] = "usual"
    """"ladder" builds the thesis's temperature ladder, with its ramping hour, from `starts`."""

    @model_validator(mode="after")
    def _check_plant(self) -> Self:
        self.build()
        return self

    def build(self) -> Plant:
        keys: dict[str, Any] = dict(self) | {"starts": [Start(**dict(start)) for start in self.starts] or [Start()]}
        if isinstance(self.efficiency, EfficiencySection):
            keys["efficiency"] = [self.efficiency.at_min, self.efficiency.at_max]
        return Plant(**keys)


class PlantValuationSection(GammaSection):
    """How the plant is valued."""

    start: FirstDay | None = None
    """The first delivery day. By default the day after the data ends or, with no data, tomorrow.
    For the merit-order model it is the data's first day, and a day outside the data borrows its profile and its fuel
    prices from the same weekday at the nearest time of year."""
    days: Annotated[int, Field(ge=1, le=MAX_DAYS)] | None = None
    """How many days are valued: by default 365, or for the merit-order model with no `start`, those of `[data]`."""
    rate: Rate = 0.0
    """The yearly discount rate, continuously compounded."""
    information: Literal["day-ahead", "myopic"] = "day-ahead"
    """Whether a day's prices are known from noon the day before, or only from midnight."""
    basis: Literal["spark", "multivariate", "powers", "laguerre"] = "spark"
    """The regressors: shaped on the spark spread, polynomials in power and fuel, or polynomials in the spread alone."""
    degree: Annotated[int, Field(ge=1, le=8)] | None = None
    """Of the polynomials: by default 2 for "multivariate", and 4 for "powers" and "laguerre"."""
    fit_paths: Annotated[int, Field(ge=64)] | None = None
    """The paths that the policy is fitted on: by default 8,192 for a year of daily prices, 2,048 for hourly."""
    control_variates: bool = False
    """Lower the value's standard error by martingale control variates."""
    bound_paths: BoundPaths = 256
    """The paths on which perfect foresight and the upper bound are set against the policy. 0 leaves both out."""


def _kind(model: Any) -> Any:
    return f"<{model.get('kind', 'vecm') if isinstance(model, Mapping) else getattr(model, 'kind', None)}>"


ModelSection = Annotated[
    Annotated[VecmSection, Tag("<vecm>")]
    | Annotated[MeritOrderSection, Tag("<merit-order>")]
    | Annotated[HistorySection, Tag("<history>")],
    Discriminator(
        _kind,
        custom_error_type="kind",
        custom_error_message='Input should have the kind "vecm", "merit-order" or "history"',
    ),
]


class GasPlantCase(Case):
    """A gas plant on fitted, given or known prices."""

    data: PlantData | None = None
    model: ModelSection = Field(default_factory=VecmSection)
    forwards: FuelForwardsSection | None = None
    plant: PlantSection
    valuation: PlantValuationSection = Field(default_factory=PlantValuationSection)

    @model_validator(mode="after")
    def _check_tables(self) -> Self:
        kind, valuation = self.model.kind, self.valuation
        if kind != "vecm" and self.data is None:
            raise ValueError(f'data: model.kind = "{kind}" needs a [data] table with power, gas and carbon. Add one.')
        check_known_prices(self)
        if self.forwards and valuation.control_variates:
            raise ValueError("valuation.control_variates: the forward curve already acts as one. Switch it off.")
        return self
