"""A gas plant on a market."""

import dataclasses
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
import pandas as pd
from jaxtyping import Array, Float

from jaxval._errors import InputError, warn
from jaxval._estimate import Estimate
from jaxval._precision import to_numpy, to_working, working_in
from jaxval._programs import run_compiled
from jaxval.assets.plant._dispatch import Dispatch, Features, KnownDays, margins
from jaxval.assets.plant._plant import Plant, Volumes
from jaxval.engine._basis import Laguerre, Multivariate, Powers
from jaxval.markets._data import COMMODITIES
from jaxval.valuation._figures import Figures
from jaxval.valuation._position import Operation, Position, Training, ledger_by_step
from jaxval.valuation._view import Observed, View
from jaxval.valuation.positions._plant_operation import fit_operation

_BASES: dict[str, tuple[Features, Any, int]] = {
    "spark": ("spark", Powers, 1),
    "multivariate": ("prices", Multivariate, 2),
    "powers": ("spread", Powers, 4),
    "laguerre": ("spread", Laguerre, 4),
}
_UNITS = {
    "min_mw": "MW",
    "max_mw": "MW",
    "efficiency": "unit",
    "carbon_intensity": "t/MWh",
    "variable_cost": "{money}/MWh",
    "ramp_mw_per_hour": "MW/h",
}
_START_UNITS = {"fuel_mwh": "MWh", "cost": "{money}"}


@dataclass(frozen=True, kw_only=True)
class PlantFigures(Figures):
    energy_mwh: Estimate
    fuel_mwh: Estimate
    emissions_t: Estimate
    starts: Estimate
    stops: Estimate


def plant_ledger(dispatch: Dispatch, observations: Any, moves: Array) -> dict[str, Float[Array, "day path"]]:
    """A step runs over half of each of two days."""
    steps = ledger_by_step(dataclasses.replace(dispatch, itemised=True), observations, moves)
    earlier = np.s_[1:] if dispatch.information == "day-ahead" else np.s_[:-1]
    return {name: steps[f"{name} 0"][earlier] + steps[f"{name} 1"][:-1] for name in ("cash", *Volumes._fields)}


class PlantPosition(Position):
    asset: Plant

    study = "gas-plant"
    figures = PlantFigures
    bound_paths = 256
    ledger = staticmethod(plant_ledger)

    @property
    def view(self) -> View:
        return View.of(*COMMODITIES, paired=True)

    def check_market(self, kind: str) -> None:
        super().check_market(kind)
        if self.calendar.period_hours != 1:
            raise InputError(f"{self.key} runs by the hour, but the prices have another step. Resample them to hours.")
        for name in ("gas", "carbon") if not self.on_history else ():
            if self.observed[name]:
                raise InputError(f"{name} must be one price a day, with the axes (day, path), but has hours.")

    @property
    def fit_paths(self) -> int:
        """Fewer over a long horizon, since they are all held in memory."""
        most, fewest = (2048, 256) if self.observed["power"] else (8192, 1024)
        return self.settings.fit_paths or max(most // max(len(self.calendar.dates) // 366, 1), fewest)

    def exact(self) -> KnownDays:
        return KnownDays(self.asset, self.calendar.real, self.discounting)

    def operate(self, training: Training) -> Operation:
        settings = self.settings
        features, family, degree = _BASES[settings.basis]
        hourly = Dispatch(self.asset, self.calendar.real.sum(axis=1), self.discounting, settings.information, features)
        return fit_operation(hourly, training.observations, training.sampling, family(settings.degree or degree))

    def pick_parameters(self, asset: Any) -> dict[str, Any]:
        named = {name: getattr(asset.plant, name) for name in _UNITS}
        for tier, start in enumerate(asset.plant.starts):
            named |= {f"starts[{tier}].{name}": getattr(start, name) for name in _START_UNITS}
        own = {f"{self.key}.{name}": leaf for name, leaf in named.items() if leaf is not None}
        return own | {"valuation.rate": asset.discounting.rate}

    def name_greeks(self, greeks: dict[str, Estimate]) -> dict[str, Estimate]:
        """A pair of efficiencies is split by load."""
        named: dict[str, Estimate] = {}
        loads = (f"{self.key}.min_mw", f"{self.key}.max_mw")
        for key, greek in greeks.items():
            if key in loads and self.asset.min_mw == self.asset.max_mw:
                warn(f"{' and '.join(loads)} are equal, so neither can move both ways and neither has a Greek.")
            elif key == f"{self.key}.efficiency" and np.ndim(greek.mean):
                named |= {f"{key}.at_min": greek[0], f"{key}.at_max": greek[1]}
            else:
                named[key] = greek
        return named

    def greek_unit(self, key: str) -> str:
        return (_UNITS | _START_UNITS).get(key.rpartition(".")[2], "unit")

    def totals(self, sums: dict[str, Estimate], hours: float) -> dict[str, Any]:
        burnt = {"fuel_mwh": sums["fuel"], "emissions_t": sums["fuel"] * self.asset.carbon_intensity}
        return {"energy_mwh": sums["energy"], **burnt, "starts": sums["starts"], "stops": sums["stops"]}

    def schedule(self, prices: Observed, moves: Any) -> pd.DataFrame:
        hourly = {name: self.calendar.unpadded(prices[name])[:, 0] for name in COMMODITIES}
        with working_in("float64"):
            terms = to_numpy(run_compiled(_terms, to_working(self.asset)))
        made: Volumes = jax.tree.map(lambda column: column[moves[..., 0][self.calendar.real]], terms)
        columns = {"output_mw": made.energy, "fuel_mwh": made.fuel, "start": made.starts.astype(int)}
        cash = margins(self.asset, hourly, 1.0).of(made)
        return pd.DataFrame({"time": self.calendar.hours} | hourly | columns | {"cash_flow": cash})


def _terms(plant: Plant) -> Volumes:
    return plant.moves().terms
