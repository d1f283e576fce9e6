"""A power contract on a market."""

import dataclasses
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxval._errors import warn
from jaxval._estimate import Estimate
from jaxval._precision import to_numpy, to_working, working_in
from jaxval._programs import run_compiled
from jaxval.assets._contract import Contract, HeldContract
from jaxval.assets._passive import no_decisions
from jaxval.markets._data import OUTPUT
from jaxval.valuation._distribution import Distribution, at_risk
from jaxval.valuation._figures import Figures
from jaxval.valuation._position import Operation, Position, Training
from jaxval.valuation._view import Observed, View

_TERMS = {"price": "{money}/MWh", "volume_mw": "MW", "share": "unit", "floor": "{money}/MWh", "cap": "{money}/MWh"}
# As a share of the price level: narrow against the price's density, yet wide enough to hold many hours.
_BLUR = 0.006


@dataclass(frozen=True)
class Revenue:
    """The present value of what the producer earns. History has no distribution and nothing at risk."""

    value: Estimate
    distribution: Distribution | None = None
    cash_flow_at_risk: Estimate | None = None


@dataclass(frozen=True, kw_only=True)
class ContractFigures(Figures):
    """`value` is the contract's alone, to `contract.side`. What needs the plant's output is absent without it."""

    # The `contract.price` at which the value is zero; absent if nothing settles.
    fair_price: Estimate | None
    volume_mwh: Estimate
    # The mean price over time, the mean weighted by output, and the second over the first. None is discounted.
    base_price: Estimate
    capture_price: Estimate | None
    capture_rate: Estimate | None
    output_mwh: Estimate | None
    # Of each path's own capture rate.
    capture_rate_distribution: Distribution | None = None
    # All the output sold at the market price, without the contract and with it.
    merchant_revenue: Revenue | None = None
    contracted_revenue: Revenue | None = None


class ContractPosition(Position):
    asset: Contract

    study = "ppa"
    figures = ContractFigures

    @property
    def view(self) -> View:
        output = self.asset.output or OUTPUT
        has_plant = self.asset.kind != "baseload" or self.asset.output or output in self.observed
        return View((("power", "power"), *([("output", output)] if has_plant else [])))

    @property
    def fit_paths(self) -> int:
        return 0

    def exact(self) -> HeldContract:
        terms = self.asset
        by_the_hour = terms.kind != "baseload" or not terms.settle_negative_hours
        if self.calendar.period_hours >= 24 or (by_the_hour and not self.observed["power"]):
            warn("Prices are daily, which hides when the plant produces and which hours are negative. Use hourly ones.")
        return HeldContract(terms, self.calendar.real * self.calendar.period_hours, self.discounting)

    def operate(self, training: Training) -> Operation:
        blur = _BLUR * np.abs(training.expected()["power"]).mean() or 1.0
        return Operation(
            dataclasses.replace(self.exact(), blur=float(blur)), no_decisions(len(self.calendar.dates)), None
        )

    def pick_parameters(self, asset: Any) -> dict[str, Any]:
        named = {f"{self.key}.{name}": getattr(asset.contract, name) for name in _TERMS}
        return {key: leaf for key, leaf in named.items() if leaf is not None} | {
            "valuation.rate": asset.discounting.rate
        }

    def greek_unit(self, key: str) -> str:
        return _TERMS.get(key.rpartition(".")[2], "unit")

    def totals(self, sums: dict[str, Estimate], hours: float) -> dict[str, Any]:
        base, volume, output = sums["price_hours"] / hours, sums["discounted_volume"], sums["output"]
        capture = sums["sales"] / output if output.mean > 0 else None
        return {
            "fair_price": self.asset.sign * sums["cash"] / volume + self.asset.price if volume.mean > 0 else None,
            "volume_mwh": sums["volume"],
            "base_price": base,
            "capture_price": capture,
            "capture_rate": capture / base if capture and base.mean > 0 else None,
            "output_mwh": output if capture else None,
        }

    def details(self, sums: dict[str, Estimate], samples: dict[str, np.ndarray]) -> dict[str, Any]:
        if not sums["output"].mean > 0:
            return {}
        means, settings = self.revenues(sums), self.settings
        if not samples:
            return {f"{name}_revenue": Revenue(mean) for name, mean in means.items()}
        details: dict[str, Any] = {
            f"{name}_revenue": Revenue(
                means[name],
                Distribution.of(draws, settings.antithetic),
                at_risk(means[name], draws, settings.confidence, settings.antithetic),
            )
            for name, draws in self.revenues(samples).items()
        }
        if (worth := samples["output"] * samples["price_hours"]).min() > 0:
            rates = samples["sales"] * len(self.calendar.hours) * self.calendar.period_hours / worth
            details["capture_rate_distribution"] = Distribution.of(rates, settings.antithetic)
        return details

    def revenues(self, sums: dict[str, Any]) -> dict[str, Any]:
        """What the producer earns, without the contract and with it."""
        merchant = sums["discounted_sales"]
        return {"merchant": merchant, "contracted": merchant - self.asset.sign * sums["cash"]}

    def schedule(self, prices: Observed, moves: Any) -> pd.DataFrame:
        calendar, seen = self.calendar, self.view.pick(prices)
        with working_in("float64"):
            slots = to_numpy(
                run_compiled(_settled, *to_working((self.exact(), jax.tree.map(lambda x: x[..., 0], seen))))
            )
        columns = {"time": calendar.hours, "price": calendar.unpadded(seen["power"])[:, 0].astype(float)}
        columns["output_mw"] = slots["output"][calendar.real] / calendar.period_hours
        cash = slots["cash"] / self.discounting.known_factors()[:, None]
        return pd.DataFrame(columns | {"volume_mwh": slots["volume"][calendar.real], "cash_flow": cash[calendar.real]})


def _settled(held: HeldContract, observations: Observed) -> dict[str, jax.Array]:
    return jax.vmap(held.by_slot)(observations, held.inputs(len(observations["power"])))
