"""The best schedule on prices that are known, in float64."""

from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxval._estimate import Estimate
from jaxval._fusion import run_compiled
from jaxval._precision import to_numpy, to_working, working_in
from jaxval.assets.plant._dispatch import HourByHour, margins
from jaxval.assets.plant._plant import Plant, Volumes
from jaxval.engine._policy import best_schedule
from jaxval.engine._programme import outcome
from jaxval.engine._selection import Selection, select
from jaxval.markets._delivery_days import discount_factors
from jaxval.markets.vecm._parts import PRICES
from jaxval.studies.gas_plant._greeks import name_plant_greeks, plant_parameters
from jaxval.studies.gas_plant._result import PlantValuation, month_weights, totals_by_month


def best_hours(plant: Plant, prices: dict[str, np.ndarray], days: np.ndarray, rate: float) -> tuple[np.ndarray, Any]:
    """Each hour's best move, and its `Volumes`. `days` gives each hour's delivery day, from 1."""
    with working_in("float64"):
        asset, observations = to_working((HourByHour(plant, days, rate), {n: p[:, None] for n, p in prices.items()}))
        schedule = to_numpy(run_compiled(best_schedule, asset, observations))
    return np.asarray(schedule.moves[:, 0]), Volumes(**{name: x[:, 0] for name, x in schedule.report.items()})


def value_history(plant: Plant, hourly: pd.DataFrame, rate: float, greeks: bool) -> tuple[PlantValuation, pd.DataFrame]:
    """The valuation and the schedule. The Greeks of `data` are to a rise in every hour's price."""
    dates = hourly.index.tz_localize(None).normalize()
    days = np.asarray((dates - dates[0]).days + 1)
    prices = {name: hourly[name].to_numpy() for name in PRICES}
    moves, volumes = best_hours(plant, prices, days, rate)
    cash = np.asarray(margins(plant, prices, 1.0).of(volumes))
    months, weights = month_weights(dates)
    sums = {name: Estimate(weights @ column) for name, column in (volumes._asdict() | {"cash": cash}).items()}
    value = Estimate(cash @ discount_factors(rate, days - 1))
    valuation = PlantValuation(
        value=value,
        intrinsic=value,
        extrinsic=Estimate(0.0),
        perfect_foresight=value,
        greeks=_greeks(HourByHour(plant, days, rate), prices, moves) if greeks else None,
        **totals_by_month(sums, months, float(plant.carbon_intensity)),
    )
    schedule = hourly[list(PRICES)].assign(
        output_mw=volumes.energy, fuel_mwh=volumes.fuel, start=volumes.starts.astype(int), cash_flow=cash
    )
    return valuation, schedule.reset_index()


def _greeks(asset: HourByHour, prices: dict[str, np.ndarray], moves: np.ndarray) -> dict[str, Estimate]:
    with working_in("float64"):
        slopes = to_numpy(run_compiled(_slopes, *to_working((asset, prices)), moves, select(asset, plant_parameters)))
    return name_plant_greeks({name: Estimate(slope) for name, slope in slopes.items()}, asset.plant)


def _slopes(asset: HourByHour, prices: Any, moves: jax.Array, selection: Selection) -> dict[str, jax.Array]:
    def present_value(parameters: dict[str, jax.Array], prices: Any) -> jax.Array:
        moved = selection.put(asset, parameters)
        hours = (moved.moves().terms_of(moves), prices, moved.days)
        return jax.vmap(lambda *hour: outcome(moved, *hour)["cash"])(*hours).sum()

    own, by_hour = jax.grad(present_value, argnums=(0, 1))(selection.pick(asset), prices)
    return own | {f"data.{name}": slope.sum() for name, slope in by_hour.items()}
