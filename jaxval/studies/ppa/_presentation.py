"""A contract's own headlines and pictures."""

import functools
from typing import Any

import pandas as pd

from jaxval._charts import Chart, Histogram, Line
from jaxval._presentation import Headline, Presentation
from jaxval.assets._contract import Contract
from jaxval.valuation._chain import Valuation
from jaxval.valuation._presentation import best_schedule_table, lines, present, schedule_paths
from jaxval.valuation.positions._contract import ContractFigures, ContractPosition


def present_contract(valuation: Valuation, figures: ContractFigures, money: str) -> Presentation:
    (valued,) = valuation.positions
    position, tables, paths = valued.position, {}, None
    assert isinstance(position, ContractPosition)
    charts = {"prices": _price_chart(position.asset, figures, money)}
    if valuation.anchoring is None:
        tables["settlement"] = best_schedule_table(valued)
    else:
        paths = functools.partial(schedule_paths, valuation, valued)
        if figures.merchant_revenue:
            revenues = position.revenues({name: years[-1] for name, years in valued.outcome.samples.items()})
            layers = map(Histogram, revenues.values(), ("Without the contract", "With it"))
            charts["revenue"] = Chart("The producer's revenue", f"Present value ({money})", "Paths", list(layers))
    headlines, assumptions = _headlines(position, figures, money), _assumptions(position.asset)
    own = Presentation("Power purchase agreement", headlines, assumptions, tables, charts, paths=paths)
    return present(valuation, figures, money, own, f"Value to the {position.asset.side}")


def _headlines(position: ContractPosition, figures: ContractFigures, money: str) -> list[Headline]:
    per_mwh, group, spread = f"{money}/MWh", "Prices and volume", figures.capture_rate_distribution
    rates = {"": figures.capture_rate, ", P90": spread and spread.p90, ", P10": spread and spread.p10}
    shown = lines(
        "", per_mwh, [("Fair premium" if position.asset.kind == "collar" else "Fair price", figures.fair_price)]
    )
    shown += lines(group, "MWh", [("Volume settled", figures.volume_mwh)])
    shown += lines(group, per_mwh, [("Base price", figures.base_price), ("Capture price", figures.capture_price)])
    shown += lines(group, "% of base", [(f"Capture rate{level}", rate and 100 * rate) for level, rate in rates.items()])
    confidence = f"{100 * position.settings.confidence:g}%"
    for words, revenue in (("without", figures.merchant_revenue), ("with", figures.contracted_revenue)):
        if revenue:
            labels = (f"Revenue {words} the contract", f"At risk {words} it, {confidence}")
            shown += lines("The producer", money, zip(labels, (revenue.value, revenue.cash_flow_at_risk), strict=True))
    return shown


def _assumptions(terms: Contract) -> list[str]:
    limits = " and ".join(f"{word} {x:g}" for word, x in (("least", terms.floor), ("most", terms.cap)) if x is not None)
    held = f"the market price taken as at {limits.replace('and', 'and at')}" if limits else "the market price"
    index = f"the market price less {held}" if terms.kind == "collar" else held
    volume = f"{terms.size:g} MW" if terms.kind == "baseload" else f"{100 * terms.size:g}% of the output"
    negative = (
        "Negative prices settle like any other." if terms.settle_negative_hours else "Negative prices settle nothing."
    )
    return [
        f"On {volume}, the buyer receives {index}, and pays {terms.price:g} per MWh. {negative}",
        "The plant does not curtail at negative prices. There is no balancing cost, certificate or default.",
    ]


def _price_chart(contract: Contract, figures: ContractFigures, money: str) -> Chart:
    middles = pd.to_datetime(list(figures.months)) + pd.Timedelta(days=14)
    style: Any = "solid" if len(middles) > 1 else "points"
    prices = {"base_price": "Base price"} | ({"capture_price": "Capture price"} if figures.capture_price else {})
    drawn = [
        Line(
            middles,
            [getattr(month.totals[name], "mean", float("nan")) for month in figures.months.values()],
            label,
            style,
        )
        for name, label in prices.items()
    ]
    terms = {"Floor": contract.floor, "Cap": contract.cap}
    terms |= {} if contract.kind == "collar" else {"Contract price": contract.price}
    drawn += [Line(middles, [float(x)] * len(middles), label, "dashed") for label, x in terms.items() if x is not None]
    return Chart("Prices by month", "", f"{money}/MWh", drawn)
