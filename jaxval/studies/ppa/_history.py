"""A contract settled on known prices and output."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxval._errors import warn
from jaxval._estimate import Estimate
from jaxval._precision import to_numpy, to_working, working_in
from jaxval.assets._power_contract import PowerContract
from jaxval.markets._delivery_days import discount_factors, months_of
from jaxval.markets._history import known_periods, load_prices
from jaxval.studies.ppa._case import PpaCase
from jaxval.studies.ppa._result import ContractFigures, Revenue, exported, own_parameters, prices_of


def output_series(case: PpaCase) -> dict[str, Any]:
    return {} if case.data.output is None else {"output": (case.data.output, "data.output", "power")}


def settlement_table(contract: PowerContract, price: pd.Series, output_mw: np.ndarray, hours: float) -> pd.DataFrame:
    """One row a period of `hours`; the cash is not discounted."""
    with working_in("float64"):
        volume, cash = to_numpy(contract.settle(jnp.asarray(price.to_numpy()), jnp.asarray(output_mw), hours))
    columns = {"time": price.index, "price": price.to_numpy(), "output_mw": output_mw}
    return pd.DataFrame(columns | {"volume_mwh": volume, "cash_flow": cash})


def on_history(case: PpaCase) -> tuple[ContractFigures, pd.DataFrame]:
    """The figures, and the settlement of each period."""
    frame = load_prices(case.data, extra=output_series(case))
    day, hours = known_periods(frame.index)
    if hours >= 24:
        warn("The data is daily, which hides when the plant produces and which hours are negative. Give hourly data.")
    output = exported(frame["output"]).to_numpy() if "output" in frame else np.zeros(len(frame))
    contract, discount = case.contract.build(), discount_factors(case.valuation.rate, day)

    def periods(contract: PowerContract) -> dict[str, jax.Array]:
        return contract.figures(jnp.asarray(frame["price"].to_numpy()), jnp.asarray(output), hours, discount)

    greeks = None
    with working_in("float64"):
        each = to_numpy(periods(contract))
        if case.valuation.greeks:
            slopes = jax.grad(lambda terms: periods(terms)["cash"].sum())(to_working(contract))
            greeks = {key: Estimate(slope) for key, slope in own_parameters(slopes).items()}
            greeks["valuation.rate"] = Estimate(-each["cash"] @ (day + 1) / 365)
    totals = {name: float(figure.sum()) for name, figure in each.items()}
    merchant, (months, within) = totals["discounted_sales"], months_of(frame.index)
    has_plant = "output" in frame
    figures = ContractFigures(
        value=Estimate(totals["cash"]),
        greeks=greeks,
        merchant_revenue=Revenue(Estimate(merchant)) if has_plant else None,
        contracted_revenue=Revenue(Estimate(merchant - contract.sign * totals["cash"])) if has_plant else None,
        months=dict(zip(months, map(Estimate, within @ each["cash"]), strict=True)),
        **prices_of(contract, hours * len(frame), totals),
    )
    return figures, settlement_table(contract, frame["price"], output, hours)
