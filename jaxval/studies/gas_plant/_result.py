"""The result of the gas-plant study."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from jaxval._estimate import Estimate
from jaxval.cases._result import Result
from jaxval.markets._delivery_days import months_of
from jaxval.valuation._distribution import Distribution
from jaxval.valuation._figures import Figures

TOTALS = ("cash_flow", "energy_mwh", "fuel_mwh", "emissions_t", "starts", "stops")


@dataclass(frozen=True, kw_only=True)
class Totals:
    """What the plant earns, before discounting, and what it makes and uses."""

    cash_flow: Estimate
    energy_mwh: Estimate
    fuel_mwh: Estimate
    emissions_t: Estimate
    starts: Estimate
    stops: Estimate


@dataclass(frozen=True)
class Caps:
    """The share of simulated days on which each cap binds, by price."""

    variance: dict[str, Estimate]
    price: dict[str, Estimate]


@dataclass(frozen=True, kw_only=True)
class PlantValuation(Totals):
    """Present values, and totals over the horizon. `extrinsic` is `value` less `intrinsic`."""

    value: Estimate
    intrinsic: Estimate
    extrinsic: Estimate
    perfect_foresight: Estimate | None = None
    upper_bound: Estimate | None = None
    # Of the present value over the paths. Px is the level exceeded on x% of them.
    distribution: Distribution | None = None
    months: dict[str, Totals] = field(repr=False)
    greeks: dict[str, Estimate] | None = field(default=None, repr=False)
    caps: Caps | None = field(default=None, repr=False)


@dataclass(frozen=True, kw_only=True)
class PlantFigures(PlantValuation, Figures):
    """With what a case adds: the hedge, the gammas, and the fit's risk and evidence."""


@dataclass(frozen=True, kw_only=True)
class GasPlantResult(Result, PlantFigures):
    pass


def month_weights(dates: pd.DatetimeIndex) -> tuple[list[str], np.ndarray]:
    """The months of `dates`, and a matrix (month, date) that sums into them, with a last row that sums all."""
    months, within = months_of(dates)
    return months, np.vstack([within, np.ones(len(dates))])


def totals_by_month(sums: dict[str, Estimate], months: list[str], carbon_intensity: float) -> dict[str, Any]:
    """The fields of a valuation that hold totals, from the rows of `month_weights` for cash and each of `Volumes`."""
    named = {"cash_flow": sums["cash"], "energy_mwh": sums["energy"], "fuel_mwh": sums["fuel"]}
    named |= {"emissions_t": sums["fuel"].scaled(carbon_intensity), "starts": sums["starts"], "stops": sums["stops"]}
    by_month = {month: Totals(**{name: named[name][row] for name in TOTALS}) for row, month in enumerate(months)}
    return {name: named[name][-1] for name in TOTALS} | {"months": by_month}
