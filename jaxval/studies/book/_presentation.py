"""A book's own headlines, tables and pictures."""

import numpy as np
import pandas as pd

from jaxval._charts import Bars, Chart
from jaxval._estimate import Estimate
from jaxval._presentation import Presentation, lines
from jaxval.valuation._chain import Valuation
from jaxval.valuation._figures import Figures
from jaxval.valuation._presentation import periods_table, present


def present_book(
    valuation: Valuation,
    total: Figures,
    assets: dict[str, Figures],
    correlations: dict[str, dict[str, Estimate]] | None,
    money: str,
) -> Presentation:
    values = {name: own.value for name, own in assets.items()}
    shares = {name: 100 * own.share_of_risk for name, own in assets.items() if own.share_of_risk}
    headlines = lines("Positions", money, values.items()) + lines("Share of the risk", "%", shares.items())
    months = {name: periods_table(own.months, "month")[["month", "value", "cash_flow"]] for name, own in assets.items()}
    tables = {"positions": _positions(valuation, assets), "position_months": _stacked(months)}
    charts = {"positions": Chart("Value by position", money, "", [_bars(values)])}
    if correlations:
        rows = [(a, b, x.mean, x.stderr) for a, row in correlations.items() for b, x in row.items() if a != b]
        tables["correlations"] = pd.DataFrame(rows, columns=["position", "other_position", "mean", "stderr"])
    if total.hedge:
        tables["position_hedges"] = _stacked({name: own.hedge.table for name, own in assets.items() if own.hedge})
    if shares:
        caption = "A position's covariance with the total, over its variance. One below zero offsets the others."
        charts["risk"] = Chart("Share of the risk, unhedged", "%", "", [_bars(shares)], caption)
    assumptions = ["Each position is run by itself, on the same paths, and none moves prices or limits another."]
    if valuation.anchoring is None:
        assumptions.append(
            f"Prices and output are taken in steps of {60 * valuation.market.calendar.period_hours:g} minutes."
        )
    return present(valuation, total, money, Presentation("Book", headlines, assumptions, tables, charts))


def _positions(valuation: Valuation, assets: dict[str, Figures]) -> pd.DataFrame:
    rows = []
    for (name, own), valued in zip(assets.items(), valuation.positions, strict=True):
        figures = {"intrinsic": own.intrinsic, "upper_bound": own.upper_bound, "share_of_risk": own.share_of_risk}
        figures |= vars(own.distribution) if own.distribution else {}
        figures |= {"hedged_std": own.hedge.distribution.std if own.hedge else None}
        row = {"position": name, "kind": valued.position.study, "value": own.value.mean, "stderr": own.value.stderr}
        rows.append(row | {key: figure.mean for key, figure in figures.items() if figure})
    return pd.DataFrame(rows)


def _stacked(tables: dict[str, pd.DataFrame]) -> pd.DataFrame:
    return pd.concat(tables, names=["position"]).reset_index(level="position").reset_index(drop=True)


def _bars(figures: dict[str, Estimate]) -> Bars:
    means, errors = np.array([(figure.mean, figure.stderr) for figure in figures.values()]).T
    return Bars(list(figures), means, errors, horizontal=True)
