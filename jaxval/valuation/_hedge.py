"""The static hedge of a value: sell each quote's delta forward today, and hold it to delivery.

With H the sum of delta x (the period's average price - its quote), a hedged path earns its cash less H. The curve is
anchored on these very paths, so H averages exactly zero, and the value's error is that of the hedged cash. A change
in a model parameter anchors the curve anew, so its Greek too is that of the hedged cash.
"""

import dataclasses
from dataclasses import dataclass, field
from typing import Any, Protocol, TypeVar

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, ArrayLike, Float

from jaxval._charts import Chart, Histogram
from jaxval._estimate import Estimate
from jaxval._precision import working_in
from jaxval.engine._asset import Asset, MoveTable
from jaxval.engine._basis import Powers
from jaxval.engine._forward import Model
from jaxval.engine._policy import Policy
from jaxval.engine._value import value_policy
from jaxval.markets.forwards._anchoring import Anchoring, Parameters, delta_unit
from jaxval.processes._anchored import by_name
from jaxval.valuation._distribution import Distribution, with_error


class Valued(Protocol):
    """A dataclass such as `Valuation`, whose `samples` hold each path's "cash" and its Greeks by name."""

    @property
    def value(self) -> Estimate: ...
    @property
    def greeks(self) -> dict[str, Estimate]: ...
    @property
    def samples(self) -> dict[str, np.ndarray]: ...


ValuedT = TypeVar("ValuedT", bound=Valued)


@dataclass(frozen=True)
class Hedge:
    """`deltas` are the MWh or tonnes to sell forward, by quote; a negative one is bought."""

    deltas: dict[str, Estimate]
    # Of the cash with the hedge in place.
    distribution: Distribution
    table: pd.DataFrame = field(repr=False, metadata={"key": False})
    chart: Chart = field(repr=False, metadata={"key": False})
    cash: Float[np.ndarray, " path"] = field(repr=False, metadata={"key": False})


class Position(Asset):
    """Holds fixed quantities of each price, and decides nothing."""

    quantities: dict[str, Float[ArrayLike, "day *hour"]]

    def moves(self) -> MoveTable:
        return MoveTable.of([0], [0], np.zeros(1))

    def inputs(self, steps: int) -> dict[str, Array]:
        return {name: jnp.asarray(quantity) for name, quantity in self.quantities.items()}

    def features(self, observation: Any, inputs: Any) -> list[float]:
        return [0.0]

    def cash(self, terms: Any, observation: Any, inputs: dict[str, Array]) -> Any:
        return sum((quantity * by_name(observation)[name]).sum() for name, quantity in inputs.items())


def no_decisions(steps: int) -> Policy:
    """The policy of an asset with one state and one feature."""
    zero: Any = np.zeros((steps, 1))
    return Policy(zero, zero[..., None], zero, zero, zero, zero, Powers(1))


def hedge(
    valuation: ValuedT, market: Anchoring, parameters: Parameters | None = None, currency: str = "EUR"
) -> tuple[ValuedT, Hedge | None]:
    """The hedge, and `valuation` with its error and Greeks put right and a Greek for each quote.

    `valuation` was made on `market`'s process and sampling, with `market.greeks(process, parameters)` kept.
    Its sample of "cash" stays unhedged.
    """
    if not market.curves:
        return valuation, None
    sampling, greeks, samples = market.sampling, dict(valuation.greeks), dict(valuation.samples)
    deltas: dict[str, Estimate] = {}
    quantities: dict[str, Any] = {}
    strikes = 0.0
    for name, curve in market.curves.items():
        slopes, draws = greeks.pop(f"forwards.{name}"), samples.pop(f"forwards.{name}")
        deltas |= {quote.key: slopes[place] for place, quote in enumerate(curve.quotes)}
        samples |= {quote.key: draws[place] for place, quote in enumerate(curve.quotes)}
        with working_in("float64"):
            quantities[name] = np.asarray(curve.adjustment.spread(np.tensordot(slopes.mean, curve.weights, 1)))
        strikes += slopes.mean @ curve.adjustment.quotes
    sold = value_policy(
        Model(market.process, Position(quantities)),
        no_decisions(market.steps),
        sampling,
        greeks=(lambda model: parameters(market.original(model.process))) if parameters else False,
        keep_greeks=True,
    )
    kept = min(len(samples["cash"]), len(sold.samples["cash"]))
    samples = {name: draws[..., :kept] for name, draws in samples.items()}
    net = {name: samples[name] - draws[..., :kept] for name, draws in sold.samples.items()}

    for name, slope in sold.greeks.items():
        greeks[name] = with_error(greeks[name].mean - slope.mean, net[name], sampling)
    cash = net.pop("cash") + strikes
    value = with_error(valuation.value.mean, cash, sampling)
    chart = Chart(
        "Cash flow with and without the hedge",
        f"Present value ({currency})",
        "Paths",
        [Histogram(samples["cash"], "Unhedged"), Histogram(cash, "Hedged")],
        "The hedge sells each quote's delta forward today and holds it to delivery.",
    )
    found = Hedge(deltas, Distribution.of(cash, sampling.antithetic), _table(market, deltas), chart, cash)
    return dataclasses.replace(valuation, value=value, greeks=deltas | greeks, samples=samples | net), found  # type: ignore[type-var]


def _table(market: Anchoring, deltas: dict[str, Estimate]) -> pd.DataFrame:
    """`mw` is the delta as a flat rate over the quote's hours."""
    rows = [
        (key, price, deltas[key].mean, deltas[key].stderr, delta_unit(key), deltas[key].mean / hours)
        for curve in market.curves.values()
        for (key, _, _, price), hours in zip(curve.quotes, curve.hours, strict=True)
    ]
    table = pd.DataFrame(rows, columns=["key", "quote", "sell", "stderr", "unit", "mw"])
    return table.assign(mw=table["mw"].where(table["unit"] == "MWh"))
