"""A battery's physical limits and costs."""

import equinox as eqx
import numpy as np
from jaxtyping import Float

from jaxval._parameters import Numbers, parameter, require
from jaxval.assets.battery._charge_grid import Limits


class Battery(eqx.Module):
    """A battery that trades the day-ahead market. It never charges and discharges at once.

    Args:
        power_mw: The most that it discharges, at the grid.
        energy_mwh: What a full battery can deliver.
        round_trip_efficiency: MWh delivered per MWh bought. The loss falls on charging.
        charge_mw: The most that it charges, at the grid. By default `power_mw`.
        cycle_cost: Wear and fees, in money per MWh discharged.
        max_cycles_per_day: The most discharged in a local day, as a multiple of `energy_mwh`.
        min_charge: The lowest state of charge, as a share of `energy_mwh`.
        max_charge: The highest, likewise.
        initial_charge: That at the start, by default `min_charge`.

    Example:
        >>> battery = jaxval.Battery(power_mw=10, energy_mwh=20, round_trip_efficiency=0.9, cycle_cost=4)
    """

    power_mw: Float[Numbers, ""] = parameter()
    energy_mwh: Float[Numbers, ""] = parameter()
    round_trip_efficiency: Float[Numbers, ""] = parameter()
    charge_mw: Float[Numbers, ""] | None = parameter(default=None, kw_only=True)
    cycle_cost: Float[Numbers, ""] = parameter(default=0.0, kw_only=True)
    max_cycles_per_day: Float[Numbers, ""] | None = parameter(default=None, kw_only=True)
    min_charge: Float[Numbers, ""] = parameter(default=0.0, kw_only=True)
    max_charge: Float[Numbers, ""] = parameter(default=1.0, kw_only=True)
    initial_charge: Float[Numbers, ""] | None = parameter(default=None, kw_only=True)

    def __check_init__(self) -> None:
        for name in ("power_mw", "energy_mwh", "round_trip_efficiency", "charge_mw", "max_cycles_per_day"):
            require(getattr(self, name) is None or getattr(self, name) > 0, f"{name} must be positive.")
        for name in ("round_trip_efficiency", "min_charge", "max_charge"):
            share = getattr(self, name)
            require((share >= 0) & (share <= 1), f"{name} must be a share, such as 0.9 for 90%, but is {share}.")
        require(self.cycle_cost >= 0, "cycle_cost must not be negative.")
        low, first, high = self.min_charge, self.first_charge, self.max_charge
        require(low < high, f"min_charge ({low}) is not below max_charge ({high}). Lower it.")
        between = (low <= first) & (first <= high)
        require(between, f"initial_charge ({first}) must lie between min_charge and max_charge.")

    @property
    def first_charge(self) -> Float[Numbers, ""]:
        return self.min_charge if self.initial_charge is None else self.initial_charge

    def limits(self, hours: float, periods_a_day: int) -> Limits:
        """For periods of `hours`. A daily limit that no schedule can reach is left out."""
        below, above = self.energy_mwh * np.diff([self.min_charge, self.first_charge, self.max_charge])
        charge = min(self.round_trip_efficiency * (self.charge_mw or self.power_mw) * hours, below + above)
        discharge = min(self.power_mw * hours, below + above)
        reachable = (below + above + charge * periods_a_day) / (1 + charge / discharge)
        daily = (self.max_cycles_per_day or np.inf) * self.energy_mwh
        return Limits(charge, min(discharge, daily), below, above, daily if daily < reachable else np.inf)
