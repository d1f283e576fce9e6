"""A battery's table."""

from typing import Annotated, Self

from pydantic import AfterValidator, Field, model_validator

from jaxval._schema import NonNegative, Positive, Section
from jaxval.assets.battery._battery import Battery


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
    def _check_battery(self) -> Self:
        self.build()
        return self

    def build(self) -> Battery:
        return Battery(**self.keys_of(BatterySection))
