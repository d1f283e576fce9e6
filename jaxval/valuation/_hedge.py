"""The static hedge of a value: sell each quote's delta forward today, and hold it to delivery.

With H the sum of delta x (the period's average price - its quote), a hedged path earns its cash less H. Expected
prices meet the quotes, so H averages zero, and the value and its error are those of the hedged cash. A change in a
model parameter anchors the curve anew, so its Greek too is that of the hedged cash.
"""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxval._errors import warn
from jaxval._estimate import Estimate
from jaxval._plain import NOT_A_KEY
from jaxval.markets.forwards._anchoring import Anchoring, delta_unit
from jaxval.valuation._distribution import Distribution


@dataclass(frozen=True)
class Hedge:
    """`deltas` are the MWh or tonnes to sell forward, by quote; a negative one is bought."""

    deltas: dict[str, Estimate]
    # The share of the value's deltas that is sold: 1, unless that would add risk.
    ratio: float
    # Of the cash with the hedge in place.
    distribution: Distribution
    table: pd.DataFrame = field(repr=False, metadata=NOT_A_KEY)
    cash: Float[np.ndarray, " path"] = field(repr=False, metadata=NOT_A_KEY)

    @classmethod
    def of(
        cls, anchoring: Anchoring, greeks: dict[str, Estimate], cash: np.ndarray, sold: np.ndarray, subject: str
    ) -> "Hedge":
        """`sold` is each path's H. In the table, `mw` is the amount as a flat rate over the quote's hours."""
        quotes = [pair for curve in anchoring.curves.values() for pair in zip(curve.quotes, curve.hours, strict=True)]
        quotes = [(quote, hours) for quote, hours in quotes if quote.traded]
        notional = sum(abs(greeks[quote.key].mean * quote.price) for quote, _ in quotes)
        ratio, unhedged, hedged = 1.0, cash.std(), (cash - sold).std()
        # Below this, a spread is rounding.
        if hedged > max(unhedged, 1e-6 * notional):
            ratio = float(np.clip(np.cov(cash, sold, ddof=0)[0, 1] / sold.var(), 0, 1))
            warn(
                f"Selling the whole deltas of {subject} and holding them to delivery would add risk: the standard "
                f"deviation would rise from {unhedged:,.0f} to {hedged:,.0f}. The hedge reported is {ratio:.0%} of "
                "them, the share that leaves the least."
            )
        deltas = {quote.key: greeks[quote.key] * ratio for quote, _ in quotes}
        rows = [
            (quote.key, quote.price, delta.mean, delta.stderr, delta_unit(quote.key), delta.mean / hours)
            for (quote, hours), delta in zip(quotes, deltas.values(), strict=True)
        ]
        table = pd.DataFrame(rows, columns=["key", "quote", "sell", "stderr", "unit", "mw"])
        table["mw"] = table["mw"].where(table["unit"] == "MWh")
        cash = cash - ratio * sold
        return cls(deltas, ratio, Distribution.of(cash, anchoring.sampling.antithetic), table, cash)
