"""A battery's physical limits and costs."""

import equinox as eqx
from jaxtyping import Float

from jaxval._parameters import Numbers, parameter, require
from jaxval.assets.battery._site import Site

Number = Float[Numbers, ""]
CYCLE_LIMITS = ("max_cycles_per_day", "max_cycles_per_year", "max_cycles")
_POSITIVE = ("power_mw", "energy_mwh", "round_trip_efficiency", "charge_mw", "availability", *CYCLE_LIMITS)
_SHARES = ("round_trip_efficiency", "min_charge", "max_charge", "availability")
_LOSSES = ("self_discharge", "ageing_per_year", "ageing_per_cycle")
_COSTS = ("cycle_cost", "import_fee", "export_fee")


class Battery(eqx.Module):
    """A battery that trades the day-ahead market. It never charges and discharges at once.

    A cycle is `energy_mwh` discharged. Every number that is given has a Greek.

    Args:
        power_mw: The most that it discharges, at the grid.
        energy_mwh: What a full battery can deliver when new.
        round_trip_efficiency: MWh delivered per MWh bought. The loss falls on charging.
        charge_mw: The most that it charges, at the grid. By default `power_mw`.
        cycle_cost: Wear, in money per MWh discharged.
        max_cycles_per_day: The most cycles in a local day.
        max_cycles_per_year: The most in a calendar year. A part of a year gets its share, by days.
        max_cycles: The most over the horizon.
        min_charge: The lowest state of charge, as a share of the day's capacity.
        max_charge: The highest, likewise.
        initial_charge: That at the start, by default `min_charge`.
        final_charge: The least at the end.
        final_value: What each MWh above `min_charge` is worth at the end.
        self_discharge: The share of the charge above `min_charge` that is lost in a day.
        ageing_per_year: The capacity lost in a year, as a share of `energy_mwh`.
        ageing_per_cycle: That lost with each cycle, from the next day on.
        availability: The share of its modules in service, which scales its power and its capacity alike.
        import_fee: Per MWh drawn from the grid.
        export_fee: Per MWh fed into it.
        site: The connection that it shares with a park. Values are then the whole site's.

    Example:
        >>> battery = jaxval.Battery(power_mw=10, energy_mwh=20, round_trip_efficiency=0.9, max_cycles_per_year=500)
    """

    power_mw: Number = parameter()
    energy_mwh: Number = parameter()
    round_trip_efficiency: Number = parameter()
    charge_mw: Number | None = parameter(default=None, kw_only=True)
    cycle_cost: Number = parameter(default=0.0, kw_only=True)
    max_cycles_per_day: Number | None = parameter(default=None, kw_only=True)
    max_cycles_per_year: Number | None = parameter(default=None, kw_only=True)
    max_cycles: Number | None = parameter(default=None, kw_only=True)
    min_charge: Number = parameter(default=0.0, kw_only=True)
    max_charge: Number = parameter(default=1.0, kw_only=True)
    initial_charge: Number | None = parameter(default=None, kw_only=True)
    final_charge: Number | None = parameter(default=None, kw_only=True)
    final_value: Number | None = parameter(default=None, kw_only=True)
    self_discharge: Number | None = parameter(default=None, kw_only=True)
    ageing_per_year: Number | None = parameter(default=None, kw_only=True)
    ageing_per_cycle: Number | None = parameter(default=None, kw_only=True)
    availability: Number | None = parameter(default=None, kw_only=True)
    import_fee: Number | None = parameter(default=None, kw_only=True)
    export_fee: Number | None = parameter(default=None, kw_only=True)
    site: Site | None = eqx.field(default=None, kw_only=True)

    def __check_init__(self) -> None:
        def given(names: tuple[str, ...]) -> list[tuple[str, Number]]:
            return [(name, getattr(self, name)) for name in names if getattr(self, name) is not None]

        for name, number in given(_POSITIVE):
            require(number > 0, f"{name} must be positive.")
        for name, share in given(_SHARES):
            require((share >= 0) & (share <= 1), f"{name} must be a share, such as 0.9 for 90%, but is {share}.")
        for name, share in given(_LOSSES):
            require((share >= 0) & (share < 1), f"{name} must be a share, such as 0.02 for 2%, but is {share}.")
        for name, cost in given(_COSTS):
            require(cost >= 0, f"{name} must not be negative.")
        low, high = self.min_charge, self.max_charge
        require(low < high, f"min_charge ({low}) is not below max_charge ({high}). Lower it.")
        for name, share in given(("initial_charge", "final_charge")):
            require((low <= share) & (share <= high), f"{name} ({share}) must lie between min_charge and max_charge.")
        require(self.site is None or isinstance(self.site, Site), "site must be a jaxval.Site.")

    @property
    def has_park(self) -> bool:
        return self.site is not None and self.site.output is not None

    @property
    def has_long_limit(self) -> bool:
        return self.max_cycles is not None or self.max_cycles_per_year is not None


def or_else(number: Number | None, default: Number | float) -> Number | float:
    return default if number is None else number
