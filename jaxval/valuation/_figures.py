"""The figures that the studies of a traded asset share, and how they are shown."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from jaxval._charts import Chart, Histogram, Marker
from jaxval._estimate import Estimate
from jaxval._presentation import Headline
from jaxval.markets.forwards._anchoring import delta_unit
from jaxval.valuation._distribution import Distribution
from jaxval.valuation._gammas import Gammas, gamma_table
from jaxval.valuation._hedge import Hedge

_MOST_DELTAS = 12


@dataclass(frozen=True, kw_only=True)
class Figures:
    """A present value and its risks. On history there are only the first two."""

    value: Estimate
    greeks: dict[str, Estimate] | None = field(default=None, repr=False)
    # Of the present value over the paths, unhedged.
    distribution: Distribution | None = None
    hedge: Hedge | None = field(default=None, repr=False)
    gammas: Gammas | None = field(default=None, repr=False)
    # The standard deviation of the value that comes from estimating the model.
    parameter_risk: float | None = None
    diagnostics: Any = field(default=None, repr=False)


def reported(greeks: dict[str, Estimate]) -> dict[str, Estimate]:
    """Without the slopes to each month's curve and copula, which are many and serve only the parameter risk."""
    return {key: x for key, x in greeks.items() if key not in ("model.curves", "model.copulas") and np.size(x.mean)}


def value_headlines(figures: Any, money: str) -> list[Headline]:
    """For an asset with a policy: its value, and whichever of its parts and bounds were found."""
    names = ("value", "intrinsic", "extrinsic", "upper_bound", "perfect_foresight")
    found = {name.replace("_", " ").capitalize(): getattr(figures, name) for name in names}
    return [Headline(label, figure, money) for label, figure in found.items() if figure is not None]


def risk_headlines(figures: Figures, money: str) -> list[Headline]:
    spread, hedged = figures.distribution, figures.hedge
    lines: dict[str, Any] = {
        "Parameter risk (one standard deviation)": figures.parameter_risk,
        "P90 (exceeded on 90% of paths)": spread and spread.p90,
        "P50": spread and spread.p50,
        "P10": spread and spread.p10,
        "Standard deviation": spread and spread.std,
        "Standard deviation, hedged": hedged and hedged.distribution.std,
    }
    shown = [Headline(label, figure, money) for label, figure in lines.items() if figure is not None]
    if hedged and not figures.greeks:
        deltas = list(hedged.deltas.items())[:_MOST_DELTAS]
        shown += [Headline(f"Sell forward: {key}", delta, delta_unit(key)) for key, delta in deltas]
    gammas = figures.gammas or {}
    return shown + [Headline(f"Gamma: {key}", gammas[key][key], f"{money} per unit squared") for key in gammas]


def risk_tables(figures: Figures) -> dict[str, pd.DataFrame]:
    hedge = {"hedge": figures.hedge.table} if figures.hedge else {}
    return hedge | ({"gammas": gamma_table(figures.gammas)} if figures.gammas else {})


def risk_charts(figures: Figures, cash: np.ndarray | None, money: str) -> dict[str, Chart]:
    if cash is None or figures.distribution is None:
        return {}
    marks = {"P90": figures.distribution.p90, "Value": figures.value, "P10": figures.distribution.p10}
    markers = [Marker(figure.mean, label) for label, figure in marks.items()]
    spread = Chart("Present value over the paths", money, "Paths", [Histogram(cash), *markers])
    return {"distribution": spread} | ({"hedge": figures.hedge.chart} if figures.hedge else {})
