"""Tables that the cases of all studies share."""

from typing import Annotated, Any, ClassVar

from pydantic import Field

from jaxval._limits import MAX_SCENARIOS
from jaxval._schema import Section


class Case(Section):
    """A whole case. Each study adds its own tables."""

    study: str
    """The study that is run. It stands above the first table."""
    name: str | None = None
    """A title for the summary and the report."""
    currency: str = "EUR"
    """A label for sums of money; nothing is converted."""
    scenarios: Annotated[dict[str, dict[str, Any]], Field(max_length=MAX_SCENARIOS)] | None = None
    """By name, any keys of the case to override, as in [scenarios.dear] forwards.power.2027 = 95.0. Each scenario is
    valued on the same random numbers, and set beside the case itself."""

    # Whether its `[model]` is a market, which a model saved by another such study can fill.
    shares_markets: ClassVar[bool] = False
