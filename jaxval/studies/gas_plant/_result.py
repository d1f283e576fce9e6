"""The result of the gas-plant study."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from jaxval.engine._estimate import Estimate
from jaxval.studies._distribution import Distribution
from jaxval.studies._gammas import Gammas
from jaxval.studies._hedge import Hedge
from jaxval.studies._result import Result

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


@dataclass(frozen=True, kw_only=True)
class Month(Totals):
    month: str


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
    monthly: list[Month] = field(repr=False)
    greeks: dict[str, Estimate] | None = field(default=None, repr=False)
    caps: Caps | None = field(default=None, repr=False)


@dataclass(frozen=True, kw_only=True)
class GasPlantResult(Result, PlantValuation):
    gammas: Gammas | None = field(default=None, repr=False)
    # The standard deviation of the value that comes from estimating the model.
    parameter_risk: float | None = None
    hedge: Hedge | None = field(default=None, repr=False)
    diagnostics: Any = field(default=None, repr=False)


def month_weights(dates: pd.DatetimeIndex) -> tuple[list[str], np.ndarray]:
    """The months of `dates`, and a matrix (month, date) that sums into them, with a last row that sums all."""
    numbers, months = pd.factorize(dates.tz_localize(None).to_period("M"))
    return [str(month) for month in months], np.vstack([np.arange(len(months))[:, None] == numbers, numbers >= 0]) * 1.0


def totals_by_month(sums: dict[str, Estimate], months: list[str], carbon_intensity: float) -> dict[str, Any]:
    """The fields of a valuation that hold totals, from the rows of `month_weights` for cash and each of `Volumes`."""
    named = {"cash_flow": sums["cash"], "energy_mwh": sums["energy"], "fuel_mwh": sums["fuel"]}
    named |= {"emissions_t": sums["fuel"].scaled(carbon_intensity), "starts": sums["starts"], "stops": sums["stops"]}
    monthly = [Month(month=month, **{name: named[name][row] for name in TOTALS}) for row, month in enumerate(months)]
    return {name: named[name][-1] for name in TOTALS} | {"monthly": monthly}
