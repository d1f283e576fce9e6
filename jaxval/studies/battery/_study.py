"""The battery study: what storage earns on known or simulated prices."""

from dataclasses import dataclass
from typing import Annotated, Any

from pydantic import Field

from jaxval.cases._assets import AssetCase, AssetResult, of_market, sole_figures
from jaxval.cases._battery import BatterySection
from jaxval.studies.battery._presentation import present_battery
from jaxval.valuation._chain import Valuation
from jaxval.valuation._gammas import Gammas
from jaxval.valuation._settings import BatteryMethod, ValuationSection
from jaxval.valuation.positions._battery import BatteryFigures


class BatteryValuationSection(BatteryMethod, ValuationSection):
    """How the battery is valued. On history only the rates, `greeks` and `charge_step_mwh` apply."""

    fit_paths: Annotated[int, Field(ge=32)] = 512
    """The separate paths that the policy is fitted on."""


class BatteryCase(AssetCase):
    """A battery on known or simulated day-ahead prices. History keeps its own step, such as quarter-hours."""

    battery: BatterySection
    valuation: BatteryValuationSection = Field(default_factory=BatteryValuationSection)

    def build(self) -> dict[str, Any]:
        return {"battery": self.battery.build()}


@dataclass(frozen=True, kw_only=True)
class BatteryResult(AssetResult, BatteryFigures):
    pass


CASE = BatteryCase


def run(case: BatteryCase) -> BatteryResult:
    valuation = case.value()
    return result_of(valuation, case.currency, case.gammas(valuation))


def result_of(valuation: Valuation, money: str, gammas: Gammas | None = None) -> BatteryResult:
    figures, history = sole_figures(valuation, gammas), valuation.market.inputs.history
    if valuation.anchoring and history is not None and history.index.tz is not None:
        valuation.positions[0].position.measure_grid(history["power"])  # type: ignore[attr-defined]
    return BatteryResult(
        presentation=present_battery(valuation, figures, money), **of_market(valuation), **vars(figures)
    )
