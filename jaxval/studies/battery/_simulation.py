"""The battery on the merit-order model: it knows each day's prices, and a fitted policy values its charge at night."""

import dataclasses
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxval._estimate import Estimate
from jaxval._fusion import run_compiled
from jaxval._precision import to_working, working_in
from jaxval.assets.battery._battery import Battery
from jaxval.assets.battery._charge_grid import ChargeGrid
from jaxval.engine._basis import Powers
from jaxval.engine._bounds import Bounds, Relaxation
from jaxval.engine._forward import Model
from jaxval.engine._policy import follow
from jaxval.engine._simulate import simulate
from jaxval.engine._value import Valuation, train, training_paths, value_policy, with_bounds
from jaxval.markets._delivery_days import discount_factors, months_of
from jaxval.markets.forwards._anchoring import Anchoring, anchor
from jaxval.markets.merit_order._fit import MeritOrderFit, fit_history
from jaxval.markets.merit_order._horizon import Horizon
from jaxval.processes.merit_order._sarima import DAY_SLOTS
from jaxval.studies.battery._case import BatteryCase
from jaxval.studies.battery._history import best_trades
from jaxval.studies.battery._result import BatteryFigures, schedule_table, totals
from jaxval.valuation._distribution import Distribution, with_error
from jaxval.valuation._figures import reported
from jaxval.valuation._gammas import gammas
from jaxval.valuation._hedge import Hedge, hedge
from jaxval.valuation._hourly_views import model_parameters

# Only the night's charge hangs on tomorrow, so a few draws of it make a tight bound.
_NESTED_DRAWS = 8


@dataclass(frozen=True)
class Simulated:
    case: BatteryCase
    horizon: Horizon
    grid: ChargeGrid
    market: Anchoring
    battery: Battery
    # The best schedule on expected prices.
    schedule: pd.DataFrame
    valuation: Valuation
    hedge: Hedge | None

    def paths(self, count: int) -> pd.DataFrame:
        """The first paths of the valuation, with what the policy does on each."""
        sampling, days = self.market.sampling, self.horizon.days
        with working_in(sampling.precision):
            steps, antithetic = self.market.steps, sampling.antithetic
            prices = np.asarray(simulate(self.market.process, steps, count, sampling.seed, antithetic=antithetic))
            moves = np.asarray(run_compiled(follow, *to_working((self.battery, self.valuation.policy, prices))).moves)
        tables = {
            path: schedule_table(
                self.case.battery,
                pd.Series(prices[days.real, path], days.hours, dtype=float),
                1.0,
                self.battery.trades(moves[..., path]),
            )
            for path in range(count)
        }
        return pd.concat(tables, names=["path"]).reset_index(level="path").reset_index(drop=True)


def simulate_case(case: BatteryCase, fit: MeritOrderFit, greeks: bool) -> Simulated:
    settings, spec, sampling = case.valuation, case.battery, case.valuation.sampling
    horizon, grid = Horizon.of(fit.days, settings.start, settings.days), case.grid(1.0, DAY_SLOTS)
    battery = Battery.on(grid, spec.round_trip_efficiency, horizon.days.real, spec.cycle_cost, settings.rate)
    market = anchor(horizon.prices(fit.process), case.forwards, horizon.days, sampling)
    expected = pd.Series(market.expected[horizon.days.real], horizon.days.hours)
    schedule = schedule_table(spec, expected, 1.0, best_trades(battery, market.expected))
    battery = dataclasses.replace(battery, benchmark=horizon.days.padded(schedule["output_mw"]))
    observations = training_paths(market.process, market.steps, settings.fit_paths, sampling)
    policy = train(battery, observations, sampling, Powers(1))
    parameters = model_parameters if greeks else None

    def chosen(model: Any) -> dict[str, Any]:
        own = {"battery.cycle_cost": model.asset.cycle_cost, "valuation.rate": model.asset.rate}
        return (own if greeks else {}) | market.greeks(model.process, parameters)

    model, months = Model(market.process, battery), months_of(market.dates)[1]
    valuation = value_policy(
        model, policy, sampling, greeks=chosen, groups=months, keep_greeks=True, keep=["benchmark"]
    )
    valuation, hedging = hedge(valuation, market, parameters, case.currency)
    return Simulated(case, horizon, grid, market, battery, schedule, valuation, hedging)


def figures_of(found: Simulated, fit: MeritOrderFit) -> BatteryFigures:
    case, market, valuation, settings = found.case, found.market, found.valuation, found.case.valuation
    if settings.bound_paths:
        model, relaxation = Model(market.process, found.battery), Relaxation(found.battery, valuation.policy)
        bounds = Bounds(settings.bound_paths, _NESTED_DRAWS)
        valuation = with_bounds(valuation, model, relaxation, market.sampling, bounds)
    intrinsic, extrinsic = _intrinsic(found)

    def greeks_at(bumped: Any) -> dict[str, np.ndarray]:
        prices = fit if bumped.model == fit.model else fit_history(fit.history, bumped.model)
        return simulate_case(bumped, prices, greeks=True).valuation.samples

    assert valuation.cash_by_group is not None
    return BatteryFigures(
        value=valuation.value,
        intrinsic=intrinsic,
        extrinsic=extrinsic,
        perfect_foresight=valuation.perfect_foresight,
        upper_bound=valuation.upper_bound,
        months={month: valuation.cash_by_group[row] for row, month in enumerate(months_of(market.dates)[0])},
        distribution=Distribution.of(valuation.samples["cash"], settings.antithetic),
        hedge=found.hedge,
        greeks=reported(valuation.greeks) if settings.greeks else None,
        gammas=gammas(case.model_copy(update={"model": fit.model}), greeks_at),
        parameter_risk=fit.parameter_risk(valuation.greeks) if settings.greeks else None,
        diagnostics=fit.diagnostics,
        **totals(case.battery, found.grid, valuation.report["charged_mwh"], valuation.report["discharged_mwh"]),
    )


def _intrinsic(found: Simulated) -> tuple[Estimate, Estimate]:
    """The intrinsic and extrinsic values. Their errors come from what the intrinsic schedule earns on each path."""
    market, samples = found.market, found.valuation.samples
    discount = discount_factors(found.case.valuation.rate, np.arange(market.steps))
    intrinsic = discount @ found.horizon.days.padded(found.schedule["cash_flow"]).sum(axis=1)
    gain = samples["cash"] - samples["benchmark"]
    # What anchoring takes out of the value's error, it takes out of this one too.
    fixed = (found.hedge.cash if found.hedge else samples["cash"]) - gain
    extrinsic = found.valuation.value.mean - intrinsic
    return with_error(intrinsic, fixed, market.sampling), with_error(extrinsic, gain, market.sampling)
