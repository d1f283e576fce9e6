"""A contract on joint simulations of price and output."""

import dataclasses
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxval._estimate import Estimate, sample_quantile
from jaxval._precision import to_numpy, working_in
from jaxval.assets._power_contract import HeldContract
from jaxval.engine._forward import Model
from jaxval.engine._simulate import simulate
from jaxval.engine._value import Valuation, value_policy
from jaxval.markets._delivery_days import months_of
from jaxval.markets.forwards._anchoring import Anchoring, anchor
from jaxval.markets.merit_order._horizon import Horizon
from jaxval.markets.merit_order._sites import DEPENDENCE
from jaxval.studies.ppa._case import PpaCase
from jaxval.studies.ppa._history import settlement_table
from jaxval.studies.ppa._market import COPULAS, JointFit, parameters_of
from jaxval.studies.ppa._result import ContractFigures, Revenue, own_parameters, prices_of
from jaxval.valuation._distribution import Distribution, with_error
from jaxval.valuation._figures import reported
from jaxval.valuation._gammas import gammas
from jaxval.valuation._hedge import Hedge, hedge, no_decisions

_TOTALS = ("volume", "discounted_volume", "output", "sales", "discounted_sales", "price_hours")
# As a share of the price residual's spread: narrow against the price's density, yet wide enough to hold many hours.
_BLUR = 0.02


@dataclass(frozen=True)
class Simulated:
    horizon: Horizon
    market: Anchoring
    held: HeldContract
    valuation: Valuation
    hedge: Hedge | None

    @property
    def revenues(self) -> dict[str, np.ndarray]:
        """What the producer earns on each path, without the contract and with it."""
        merchant, cash = self.valuation.samples["discounted_sales"], self.valuation.samples["cash"]
        return {"merchant": merchant, "contracted": merchant - self.held.contract.sign * cash}

    def paths(self, count: int) -> pd.DataFrame:
        """The first paths of the valuation, settled hour by hour."""
        sampling, days = self.market.sampling, self.horizon.days
        with working_in(sampling.precision):
            drawn = simulate(
                self.market.process, self.market.steps, count, sampling.seed, antithetic=sampling.antithetic
            )
            seen = {name: slots[days.real].astype(float) for name, slots in to_numpy(drawn).items()}
        output = seen.get("output", np.full_like(seen["power"], self.held.output_mw))
        tables = [
            settlement_table(self.held.contract, pd.Series(seen["power"][:, path], days.hours), output[:, path], 1.0)
            for path in range(count)
        ]
        return pd.concat(tables, keys=range(count), names=["path"]).reset_index(level="path").reset_index(drop=True)


def simulate_case(case: PpaCase, fit: JointFit, greeks: bool) -> Simulated:
    settings, sampling = case.valuation, case.valuation.sampling
    horizon = Horizon.of(fit.price.days, settings.start, settings.days)
    market = anchor(fit.process(horizon), case.forwards, horizon.days, sampling)
    contract = case.contract.build(_BLUR * fit.price.diagnostics.residual_std)
    held = HeldContract(contract, horizon.days.real, settings.rate, fit.constant_output)
    parameters = parameters_of if greeks else None

    def chosen(model: Any) -> dict[str, Any]:
        own = own_parameters(model.asset.contract) | {"valuation.rate": model.asset.rate}
        return (own if greeks else {}) | market.greeks(model.process, parameters)

    model, policy, months = Model(market.process, held), no_decisions(market.steps), months_of(market.dates)[1]
    valuation = value_policy(model, policy, sampling, greeks=chosen, groups=months, keep_greeks=True, keep=_TOTALS)
    valuation, hedging = hedge(valuation, market, parameters, case.currency)
    if COPULAS in valuation.greeks:
        per_tau = fit.parameter_per_tau()
        draws = per_tau @ valuation.samples[COPULAS][0]
        shift = with_error(per_tau @ valuation.greeks[COPULAS].mean[0], draws, sampling)
        greek, sample = valuation.greeks | {DEPENDENCE: shift}, valuation.samples | {DEPENDENCE: draws}
        valuation = dataclasses.replace(valuation, greeks=greek, samples=sample)
    return Simulated(horizon, market, held, valuation, hedging)


def figures_of(case: PpaCase, fit: JointFit, found: Simulated) -> ContractFigures:
    settings, valuation, contract = case.valuation, found.valuation, found.held.contract
    means = {name: total.mean for name, total in valuation.report.items()} | {"cash": valuation.value.mean}
    # Under a forward curve the value's error is that of the hedged cash.
    samples = valuation.samples | ({"cash": found.hedge.cash} if found.hedge else {})

    def risks(mean: float, draws: np.ndarray) -> Revenue:
        low = sample_quantile(draws, 1 - settings.confidence, settings.antithetic)
        spread = Distribution.of(draws, settings.antithetic)
        return Revenue(with_error(mean, draws, settings.sampling), spread, Estimate(mean - low.mean, low.stderr))

    def greeks_at(bumped: Any) -> dict[str, np.ndarray]:
        joint = fit if bumped.model == fit.model else JointFit.of(fit.price.history, bumped.model)
        found = simulate_case(bumped, joint, greeks=True).valuation
        return {key: found.samples[key] for key in found.greeks}

    own, merchant = risks(means["cash"], valuation.samples["cash"]), means["discounted_sales"]
    totals = {"merchant": merchant, "contracted": merchant - contract.sign * means["cash"]}
    revenues: dict[str, Any] = {f"{name}_revenue": risks(totals[name], draws) for name, draws in found.revenues.items()}
    assert valuation.cash_by_group is not None
    return ContractFigures(
        value=valuation.value,
        distribution=own.distribution,
        cash_flow_at_risk=own.cash_flow_at_risk,
        months={month: valuation.cash_by_group[row] for row, month in enumerate(months_of(found.market.dates)[0])},
        hedge=found.hedge,
        greeks=reported(valuation.greeks) if settings.greeks else None,
        gammas=gammas(case.model_copy(update={"model": fit.model, "contract": case.contract.filled()}), greeks_at),
        parameter_risk=fit.parameter_risk(valuation.greeks) if settings.greeks else None,
        diagnostics=fit.price.diagnostics,
        **(revenues if means["output"] else {}),
        **prices_of(contract, len(found.horizon.days.hours), means, samples, settings.sampling),
    )
