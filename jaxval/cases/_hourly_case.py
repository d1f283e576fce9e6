"""What the cases share that value something on power prices alone: known ones, or the merit-order model's."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import Discriminator, Field, model_validator

from jaxval._limits import MAX_DAYS, MAX_PATHS
from jaxval._schema import Section
from jaxval.cases._case import Case
from jaxval.markets.forwards._tables import ForwardsSection
from jaxval.valuation._gammas import GammaSection
from jaxval.valuation._settings import FirstDay, Rate


class HistorySection(Section):
    """No model: the prices in `[data]`, as they were."""

    kind: Literal["history"] = "history"
    """Known prices."""


def _kind(model: Any) -> str:
    if isinstance(model, Mapping):
        return f"<{model.get('kind', 'merit-order' if model else 'history')}>"
    return f"<{getattr(model, 'kind', None)}>"


BY_KIND = Discriminator(
    _kind, custom_error_type="kind", custom_error_message='Input should have the kind "history" or "merit-order"'
)


class HourlyValuationSection(GammaSection):
    """How the value is found. On history only `rate` and `greeks` apply."""

    paths: Annotated[int, Field(ge=2, le=MAX_PATHS)] = 2_000
    """How many paths are simulated."""
    rate: Rate = 0.0
    """The yearly discount rate, continuously compounded."""
    start: FirstDay | None = None
    """The first delivery day, by default that of `[data]`. A day outside the data takes its demand, weather and price
    curve from the same weekday at the nearest time of year."""
    days: Annotated[int, Field(ge=1, le=MAX_DAYS)] | None = None
    """How many days are valued: by default those of `[data]`, or 365 from a `start`."""


class HourlyCase(Case):
    """Each study adds its own `model` and `valuation`."""

    forwards: ForwardsSection | None = None
    """Forward quotes to move the model's prices onto."""

    @model_validator(mode="after")
    def _check_history(self) -> Self:
        check_known_prices(self)
        return self


def check_known_prices(case: Any) -> None:
    """Refuse, on history, the keys that need a price model."""
    asked = {f"valuation.{name}": getattr(case.valuation, name) for name in ("gammas", "start", "days")}
    asked = {"forwards": case.forwards} | asked
    if case.model.kind == "history" and (key := next(filter(asked.get, asked), None)):
        raise ValueError(
            f"{key}: this needs a price model, but known prices are valued from data.from to data.to. "
            'Remove it, or set model.kind = "merit-order".'
        )
