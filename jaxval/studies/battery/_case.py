"""The tables of a battery case."""

from typing import Annotated, Self

import numpy as np
from pydantic import AfterValidator, Field, Tag, model_validator

from jaxval._errors import InputError, warn
from jaxval._schema import NonNegative, Positive, Section
from jaxval.assets.battery._charge_grid import ChargeGrid, Limits, choose_grid
from jaxval.cases._hourly_case import BY_KIND, HistorySection, HourlyCase, HourlyValuationSection
from jaxval.markets.merit_order._tables import MeritOrderData, MeritOrderSection
from jaxval.valuation._settings import BoundPaths

# The moves searched in a period: on history, on simulated paths, and on those under a daily limit.
MOVES_ON_HISTORY, _MOVES_ON_PATHS, _MOVES_UNDER_LIMIT = 200_000, 1_000, 2_500
_MOST_MOVES = 5_000_000
_ANNOUNCED_LOSS = 1e-3


def _share(share: float) -> float:
    if not 0 <= share <= 1:
        raise ValueError(f"must be a share from 0 to 1, such as 0.9 for 90%, but is {share:g}.")
    return share


Share = Annotated[float, AfterValidator(_share)]


class BatterySection(Section):
    """The battery. It never charges and discharges at once, and what it holds at the end is worth nothing."""

    power_mw: Positive
    """The most that it discharges, at the grid."""
    charge_mw: Positive | None = None
    """The most that it charges, at the grid. By default `power_mw`."""
    energy_mwh: Positive
    """What a full battery can deliver."""
    round_trip_efficiency: Annotated[Share, Field(gt=0)]
    """MWh delivered per MWh bought. The loss falls on charging."""
    cycle_cost: NonNegative = 0.0
    """Wear and fees, per MWh discharged."""
    max_cycles_per_day: Positive | None = None
    """The most discharged in a local day, as a multiple of `energy_mwh`."""
    min_charge: Share = 0.0
    """The lowest state of charge, as a share of `energy_mwh`."""
    max_charge: Share = 1.0
    """The highest state of charge, as a share of `energy_mwh`."""
    initial_charge: Share | None = None
    """The state of charge at the start, as a share of `energy_mwh`. By default `min_charge`."""

    @model_validator(mode="after")
    def _check_charge(self) -> Self:
        if self.min_charge >= self.max_charge:
            raise ValueError(
                f"min_charge ({self.min_charge:g}) is not below max_charge ({self.max_charge:g}). Lower it."
            )
        if not self.min_charge <= self.first_charge <= self.max_charge:
            raise ValueError(f"initial_charge ({self.first_charge:g}) must lie between min_charge and max_charge.")
        return self

    @property
    def first_charge(self) -> float:
        return self.min_charge if self.initial_charge is None else self.initial_charge

    def limits(self, hours: float, periods_a_day: int) -> Limits:
        """For periods of `hours`. A daily limit that no schedule can reach is left out."""
        below, above = (self.energy_mwh * gap for gap in np.diff([self.min_charge, self.first_charge, self.max_charge]))
        charge = min(self.round_trip_efficiency * (self.charge_mw or self.power_mw) * hours, below + above)
        discharge = min(self.power_mw * hours, below + above)
        reachable = (below + above + charge * periods_a_day) / (1 + charge / discharge)
        daily = (self.max_cycles_per_day or np.inf) * self.energy_mwh
        return Limits(charge, min(discharge, daily), below, above, daily if daily < reachable else np.inf)


class ValuationSection(HourlyValuationSection):
    """How the battery is valued. On history only `rate`, `greeks` and `charge_step_mwh` apply."""

    charge_step_mwh: Positive | None = None
    """The distance between levels of charge. By default it is chosen to fit the battery's limits."""
    fit_paths: Annotated[int, Field(ge=32)] = 512
    """The separate paths that the policy is fitted on."""
    bound_paths: BoundPaths = 64
    """The paths on which perfect foresight and the upper bound are set against the policy. 0 leaves both out."""


ModelSection = Annotated[
    Annotated[HistorySection, Tag("<history>")] | Annotated[MeritOrderSection, Tag("<merit-order>")], BY_KIND
]


class BatteryCase(HourlyCase):
    """A battery on known or simulated day-ahead prices."""

    data: MeritOrderData
    """The market. History needs only `price`, and keeps its step: hours, quarter-hours or any other within a day."""
    model: ModelSection = Field(default_factory=HistorySection)
    battery: BatterySection
    valuation: ValuationSection = Field(default_factory=ValuationSection)

    def grid(self, hours: float, periods_a_day: int) -> ChargeGrid:
        limits, step = self.battery.limits(hours, periods_a_day), self.valuation.charge_step_mwh
        on_paths = _MOVES_UNDER_LIMIT if np.isfinite(limits.daily) else _MOVES_ON_PATHS
        budget = MOVES_ON_HISTORY if self.model.kind == "history" else on_paths
        grid = ChargeGrid.of(limits, step) if step else choose_grid(limits, budget) or choose_grid(limits, _MOST_MOVES)
        if grid is None:
            raise InputError(
                f"battery: a period moves {min(limits[:2]):g} MWh of {limits.below + limits.above:g}, which needs too "
                "many levels of charge. Check that power_mw is in MW and energy_mwh in MWh."
            )
        if grid.loss >= 1 or grid.moves > _MOST_MOVES:
            problem = "is more than the battery can move in a period. Lower" if grid.loss >= 1 else "is too fine. Raise"
            raise InputError(f"valuation.charge_step_mwh: {grid.step_mwh:g} {problem} it, or leave it out.")
        if grid.loss > _ANNOUNCED_LOSS:
            finer = choose_grid(limits, min(8 * grid.moves, _MOST_MOVES)) or grid
            # Rounded down, so that the limits still hold the same whole numbers of steps.
            remedy = f" valuation.charge_step_mwh = {finer.step_mwh * (1 - 1e-7):.8g} lowers that to {finer.loss:.1%}."
            warn(
                f"The battery's limits were rounded down to whole steps of {grid.step_mwh:.4g} MWh, which understates "
                f"the value and its bounds by at most {grid.loss:.1%}.{remedy if finer.loss < grid.loss else ''}"
            )
        return grid
