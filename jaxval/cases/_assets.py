"""What the cases share that value assets on a market."""

import abc
import dataclasses
from typing import Annotated, Any, Self

from pydantic import Field, model_validator

from jaxval._memory import remembering
from jaxval.cases._case import Case
from jaxval.cases._result import Result
from jaxval.data._load import Step
from jaxval.data._spec import SeriesSpec
from jaxval.markets._data import OUTPUT, MarketData, Sites
from jaxval.markets._kinds import MARKETS, AnyModel, by_default, fit_inputs
from jaxval.markets._known import HistorySection, needs_a_model
from jaxval.markets._market import Market, MarketInputs
from jaxval.markets.forwards._tables import FuelForwardsSection
from jaxval.valuation._chain import Valuation, value_assets
from jaxval.valuation._figures import Figures
from jaxval.valuation._gammas import Gammas, gammas
from jaxval.valuation._settings import Settings, ValuationSection


class SiteData(MarketData):
    """The market, and a plant in it. History needs only `price` and `output`, and keeps the finer of their steps."""

    output: SeriesSpec | None = None
    """The plant's output, as power or energy."""


class AssetCase(Case):
    """Each study adds the tables of its assets."""

    data: MarketData | None = None
    model: Annotated[AnyModel, by_default("merit-order", if_empty="history")] = Field(default_factory=HistorySection)
    forwards: FuelForwardsSection | None = None
    valuation: ValuationSection = Field(default_factory=ValuationSection)

    shares_markets = True

    @model_validator(mode="after")
    def _check_market(self) -> Self:
        asked = {f"valuation.{name}": getattr(self.valuation, name) for name in ("gammas", "start", "days")}
        for key, value in ({"forwards": self.forwards} | asked).items():
            if value and self.model.kind == "history":
                raise needs_a_model(key)
        return self

    @abc.abstractmethod
    def build(self) -> dict[str, Any]:
        """The assets, by the keys of their tables."""

    @property
    def sites(self) -> Sites:
        output = getattr(self.data, "output", None)
        return {} if output is None else {OUTPUT: (output, "data.output")}

    @property
    def step(self) -> Step:
        """That of known prices, if the assets cannot take the data's own."""
        return None

    def filled(self) -> Self:
        """With the defaults that have a Greek written out, so that a gamma can move them."""
        return self

    def market(self) -> Market:
        history = self.data and MARKETS[self.model.kind].read(self.data, self.sites, self.step)
        forwards, settings = self.forwards and self.forwards.loaded(), self.valuation
        return fit_inputs(MarketInputs(self.model, history, forwards, settings.start, settings.days, settings.rate))

    @property
    def settings(self) -> Settings:
        return Settings.model_construct(**dict(self.valuation))

    def value(self) -> Valuation:
        return value_assets(self.market(), self.build(), self.settings, (self.data or MarketData()).key_of("power"))

    def gammas(self, valuation: Valuation) -> Gammas | None:
        def greeks_at(bumped: AssetCase) -> Any:
            lean = bumped.valuation.model_copy(update={"greeks": True, "bound_paths": 0})
            moved = bumped.model_copy(update={"valuation": lean}).value()
            return moved.market.name_greeks(moved.total.greeks)

        with remembering(valuation.market.memory):
            return gammas(self.filled().model_copy(update={"model": valuation.market.model}), greeks_at)


@dataclasses.dataclass(frozen=True, kw_only=True)
class AssetResult(Result, Figures):
    """Each study joins its asset's own figures to this."""

    # The evidence of the market's fit.
    diagnostics: Any = dataclasses.field(default=None, repr=False)


def of_market(valuation: Valuation) -> dict[str, Any]:
    """The fields of a result that describe its market."""
    return {"model": valuation.market.model, "diagnostics": valuation.market.diagnostics}


def sole_figures(valuation: Valuation, gammas: Gammas | None) -> Any:
    (valued,) = valuation.positions
    return dataclasses.replace(valuation.figures(valued), gammas=gammas)
