"""The result of a ppa study, and the figures that follow from the totals of its paths."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from jaxval._errors import InputError, warn
from jaxval._estimate import Estimate
from jaxval.assets._power_contract import PowerContract
from jaxval.cases._result import Result
from jaxval.engine._sampling import Sampling
from jaxval.valuation._distribution import Distribution, with_error
from jaxval.valuation._figures import Figures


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
    capture_price: Estimate | None = None
    capture_rate: Estimate | None = None
    output_mwh: Estimate | None = None
    # How far below its mean the value falls, with `valuation.confidence`.
    cash_flow_at_risk: Estimate | None = None
    # All the output sold at the market price, without the contract and with it.
    merchant_revenue: Revenue | None = None
    contracted_revenue: Revenue | None = None
    # The present value settled in each month.
    months: dict[str, Estimate] = field(repr=False)


@dataclass(frozen=True, kw_only=True)
class PpaResult(Result, ContractFigures):
    pass


def exported(output: pd.Series) -> pd.Series:
    if not output.max() > 0:
        raise InputError("data.output: the plant never produces. Check the column, and that output is positive.")
    if negative := int((output < 0).sum()):
        warn(f"data.output: {negative:,} values are negative and were taken as zero, since only exports are sold.")
    return output.clip(lower=0)


def prices_of(
    contract: PowerContract,
    hours: float,
    means: Mapping[str, float],
    samples: Mapping[str, np.ndarray] | None = None,
    sampling: Sampling | None = None,
) -> dict[str, Any]:
    """Fair, base and capture prices, as ratios of the mean totals. Their errors are first-order, from `samples`."""

    def estimate(mean: float, **slopes: float) -> Estimate:
        if samples is None or sampling is None:
            return Estimate(mean)
        draws = np.sum([slope * samples[name] for name, slope in slopes.items()], axis=0)
        return with_error(mean, draws, sampling)

    base, volume, output = means["price_hours"] / hours, means["discounted_volume"], means["output"]
    found = {"base_price": estimate(base, price_hours=1 / hours), "fair_price": None}
    found["volume_mwh"] = estimate(means["volume"], volume=1)
    if volume > 0:
        margin = contract.sign * means["cash"] / volume
        fair = float(np.asarray(contract.price)) + margin
        found["fair_price"] = estimate(fair, cash=contract.sign / volume, discounted_volume=-margin / volume)
    if output > 0:
        capture = means["sales"] / output
        slopes = {"sales": 1 / output, "output": -capture / output}
        found |= {"output_mwh": estimate(output, output=1), "capture_price": estimate(capture, **slopes)}
        if base > 0:
            slopes = {name: slope / base for name, slope in slopes.items()}
            found["capture_rate"] = estimate(capture / base, **slopes, price_hours=-capture / base**2 / hours)
    return found


def own_parameters(contract: Any) -> dict[str, Any]:
    """The contract's leaves by case key."""
    size = "volume_mw" if contract.kind == "baseload" else "share"
    leaves = {"price": contract.price, size: contract.size, "floor": contract.floor, "cap": contract.cap}
    return {f"contract.{name}": leaf for name, leaf in leaves.items() if leaf is not None}
