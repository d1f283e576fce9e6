"""The summary, tables and charts of a ppa result."""

from typing import Any

import pandas as pd

from jaxval._charts import Chart, Histogram, Line
from jaxval._presentation import Headline, Presentation
from jaxval.markets.merit_order._sites import DEPENDENCE
from jaxval.studies.ppa._case import PpaCase
from jaxval.studies.ppa._result import ContractFigures, own_parameters
from jaxval.studies.ppa._simulation import Simulated
from jaxval.valuation._figures import risk_charts, risk_headlines, risk_tables
from jaxval.valuation._hourly_views import greek_units, model_assumptions, monthly_chart, monthly_table


def present(case: PpaCase, figures: ContractFigures, source: pd.DataFrame | Simulated) -> Presentation:
    """`source` is the settlement on history, or the simulation."""
    money = case.currency
    tables = {"months": monthly_table(figures.months)} | risk_tables(figures)
    charts = {"months": monthly_chart(tables["months"], money)}
    if isinstance(source, Simulated):
        charts |= risk_charts(figures, source.valuation.samples["cash"], money)
        if figures.merchant_revenue:
            layers = map(Histogram, source.revenues.values(), ("Without the contract", "With it"))
            charts["revenue"] = Chart("The producer's revenue", f"Present value ({money})", "Paths", list(layers))
    else:
        tables["settlement"], by_month = source, _prices_by_month(source, figures)
        tables["months"] = pd.concat([tables["months"], by_month.reset_index(drop=True)], axis=1)
        charts["prices"] = _price_chart(case, by_month)
    units = {f"contract.{name}": f"{money} per {money}/MWh" for name in ("price", "floor", "cap")}
    units |= {"contract.volume_mw": f"{money} per MW", DEPENDENCE: f"{money} per unit of tau"}
    return Presentation(
        title="Power purchase agreement",
        headlines=_headlines(case, figures),
        assumptions=_assumptions(case, source),
        tables=tables,
        charts=charts,
        greek_units=greek_units(figures, money, units),
        greek_inputs={key: float(at) for key, at in own_parameters(case.contract.build()).items()},
        paths=source.paths if isinstance(source, Simulated) else None,
    )


def _headlines(case: PpaCase, figures: ContractFigures) -> list[Headline]:
    money, per_mwh = case.currency, f"{case.currency}/MWh"
    at_risk = f"{100 * case.valuation.confidence:g}% cash flow at risk"
    lines = [
        (f"Value to the {case.contract.side}", figures.value, money),
        ("Fair premium" if case.contract.kind == "collar" else "Fair price", figures.fair_price, per_mwh),
        ("Volume settled", figures.volume_mwh, "MWh"),
        ("Base price", figures.base_price, per_mwh),
        ("Capture price", figures.capture_price, per_mwh),
        ("Capture rate", figures.capture_rate and figures.capture_rate.scaled(100), "% of the base price"),
        (at_risk, figures.cash_flow_at_risk, money),
    ]
    for words, revenue in (("without", figures.merchant_revenue), ("with", figures.contracted_revenue)):
        if revenue:
            lines.append((f"Producer's revenue {words} the contract", revenue.value, money))
            lines.append((f"Its {at_risk}", revenue.cash_flow_at_risk, money))
    return [Headline(label, figure, unit) for label, figure, unit in lines if figure] + risk_headlines(figures, money)


def _assumptions(case: PpaCase, source: pd.DataFrame | Simulated) -> list[str]:
    terms = case.contract
    limits = " and ".join(f"{word} {x:g}" for word, x in (("least", terms.floor), ("most", terms.cap)) if x is not None)
    held = f"the market price taken as at {limits.replace('and', 'and at')}" if limits else "the market price"
    index = f"the market price less {held}" if terms.kind == "collar" else held
    volume = f"{terms.volume_mw:g} MW" if terms.volume_mw else f"{100 * (terms.share or 1):g}% of the output"
    negative = (
        "Negative prices settle like any other." if terms.settle_negative_hours else "Negative prices settle nothing."
    )
    sentences = [f"On {volume}, the buyer receives {index}, and pays {terms.price or 0:g} per MWh. {negative}"]
    if isinstance(source, Simulated):
        sentences += model_assumptions(source.horizon, case.forwards is not None)
        sentences.append(
            "Output is drawn given the fleet's, independently from hour to hour, and the weather is that of the data. "
            "So the cash flow at risk leaves out a poor year, and is a lower limit."
        )
    else:
        times = source["time"]
        sentences.append(f"Prices and output are those of {times.iloc[0]:%Y-%m-%d} to {times.iloc[-1]:%Y-%m-%d}.")
    return [
        *sentences,
        "The plant does not curtail at negative prices. There is no balancing cost, certificate or default.",
        f"Delivery day d is discounted by exp(-{case.valuation.rate:g} d / 365).",
    ]


def _prices_by_month(settlement: pd.DataFrame, figures: ContractFigures) -> pd.DataFrame:
    sales = settlement.assign(sales=settlement["price"] * settlement["output_mw"])
    months = sales.groupby(settlement["time"].dt.tz_localize(None).dt.to_period("M"))
    table = pd.DataFrame({"volume_mwh": months["volume_mwh"].sum(), "base_price": months["price"].mean()})
    if figures.capture_price:
        table["capture_price"] = months["sales"].sum() / months["output_mw"].sum()
    return table


def _price_chart(case: PpaCase, by_month: pd.DataFrame) -> Chart:
    middles = by_month.index.to_timestamp() + pd.Timedelta(days=14)
    style: Any = "solid" if len(middles) > 1 else "points"
    labels = {"base_price": "Base price", "capture_price": "Capture price"}
    lines = [
        Line(middles, by_month[name].to_numpy(), label, style) for name, label in labels.items() if name in by_month
    ]
    terms = {"Floor": case.contract.floor, "Cap": case.contract.cap}
    terms |= {} if case.contract.kind == "collar" else {"Contract price": case.contract.price}
    lines += [Line(middles, [x] * len(middles), label, "dashed") for label, x in terms.items() if x is not None]
    return Chart("Prices by month", "", f"{case.currency}/MWh", lines)
