"""The plant's parameters under their case keys."""

from typing import Any

import numpy as np

from jaxval._errors import warn
from jaxval.assets.plant._plant import Plant

_SCALARS = ("min_mw", "max_mw", "efficiency", "carbon_intensity", "variable_cost", "ramp_mw_per_hour")
_UNITS = {
    "min_mw": "MW",
    "max_mw": "MW",
    "ramp_mw_per_hour": "MW/h",
    "carbon_intensity": "t/MWh",
    "variable_cost": "{currency}/MWh",
    "fuel_mwh": "MWh",
    "cost": "{currency}",
    "power": "{currency}/MWh",
    "gas": "{currency}/MWh",
    "carbon": "{currency}/t",
}


def plant_parameters(dispatch: Any) -> dict[str, Any]:
    named = {f"plant.{name}": getattr(dispatch.plant, name) for name in _SCALARS}
    for tier, start in enumerate(dispatch.plant.starts):
        named |= {f"plant.starts[{tier}].fuel_mwh": start.fuel_mwh, f"plant.starts[{tier}].cost": start.cost}
    return {name: leaf for name, leaf in named.items() if leaf is not None} | {"valuation.rate": dispatch.rate}


def name_plant_greeks(greeks: dict[str, Any], plant: Plant) -> dict[str, Any]:
    """Estimates or samples under their case keys: a pair of efficiencies is split by load."""
    named: dict[str, Any] = {}
    for key, greek in greeks.items():
        if key in ("plant.min_mw", "plant.max_mw") and plant.min_mw == plant.max_mw:
            warn("plant.min_mw and plant.max_mw are equal, so neither can move both ways and neither has a Greek.")
        elif key == "plant.efficiency" and np.ndim(plant.efficiency):
            named |= {f"{key}.at_min": greek[0], f"{key}.at_max": greek[1]}
        else:
            named[key] = greek
    return named


def plant_greek_unit(key: str, currency: str) -> str:
    return f"{currency} per " + _UNITS.get(key.rpartition(".")[2], "unit").format(currency=currency)
