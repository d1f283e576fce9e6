"""What the cases of a store and of a swing contract share."""

from typing import Annotated

from pydantic import Field

from jaxval.cases._assets import AssetCase
from jaxval.data._load import Step
from jaxval.markets._kinds import AnyModel, by_default
from jaxval.markets.factors._section import FactorsSection
from jaxval.valuation._settings import StockMethod, ValuationSection


class StockValuationSection(StockMethod, ValuationSection):
    """How it is valued. On history only the rates, `settlement_days` and `greeks` apply."""


class StockCase(AssetCase):
    model: Annotated[AnyModel, by_default("factors")] = Field(default_factory=FactorsSection)
    valuation: StockValuationSection = Field(default_factory=StockValuationSection)

    @property
    def step(self) -> Step:
        return "day"
