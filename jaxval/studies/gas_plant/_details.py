"""What lies behind a simulated value: monthly volumes, the intrinsic value, and how often the caps bind."""

import dataclasses
import itertools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxval._errors import warn
from jaxval.assets.plant._dispatch import Dispatch, margins
from jaxval.assets.plant._plant import Volumes
from jaxval.engine._forward import Model, run_policy
from jaxval.engine._noise import Noise
from jaxval.engine._policy import Policy
from jaxval.engine._programme import outcomes
from jaxval.engine._sampling import Sampling
from jaxval.engine._stream import KEPT_PATHS, Streamed, stream
from jaxval.markets._delivery_days import discount_factors
from jaxval.markets.vecm._parts import PRICES
from jaxval.processes._process import Derived
from jaxval.processes.merit_order._sarima import DAY_SLOTS
from jaxval.processes.vecm._vecm import Vecm
from jaxval.studies.gas_plant._history import best_hours
from jaxval.studies.gas_plant._result import Caps, month_weights, totals_by_month

_SUMMED = ("cash", "energy", "fuel", "starts", "stops")
_PRICE_PATHS = 4096
# The share of days above which a cap shapes the value, and not only its far tail.
_NOTABLE = {"variance": 0.02, "price": 0.001}


def first_paths(sampling: Sampling) -> Sampling:
    return dataclasses.replace(sampling, paths=min(sampling.paths, KEPT_PATHS))


def itemise(
    model: Model, policy: Policy, sampling: Sampling, dates: pd.DatetimeIndex
) -> tuple[dict[str, Any], Streamed]:
    """The totals and caps of a valuation, and the mean and a sample of each price, from the valuation's first paths."""
    dispatch: Any = model.asset
    months, weights = month_weights(dates)
    halves = [np.pad(weights, ((0, 0), (1, 1)))[:, days] for days in dispatch.halves()]
    growth = [np.exp(dispatch.rate * days / 365) for days in dispatch.halves()]
    arguments = (model, dataclasses.replace(dispatch, itemised=True), policy, halves, growth)
    options: dict[str, Any] = {"keep": PRICES, "kept_paths": _PRICE_PATHS, "cpu_chunk": 512, "task": "Summing by month"}
    streamed = stream(_itemised, arguments, first_paths(sampling), **options)
    found = streamed.estimates
    totals = totals_by_month(found, months, float(dispatch.plant.carbon_intensity))
    if "price power" in found:
        totals["caps"] = Caps(*({name: found[f"{cap} {name}"] for name in PRICES} for cap in ("variance", "price")))
        _warn_of_caps(totals["caps"])
    return totals, streamed


def _itemised(arguments: tuple[Model, Dispatch, Policy, list, list], noise: Noise) -> dict[str, jax.Array]:
    model, itemised, policy, halves, growth = arguments
    _, tape = run_policy(model, policy, noise)
    table, known = itemised.moves(), (tape.moves, tape.observation, itemised.inputs(policy.steps))
    steps = jax.lax.map(lambda step: outcomes(itemised, table, *step), known)
    sums = dict.fromkeys(_SUMMED, jnp.zeros(()))
    for name, half in itertools.product(_SUMMED, (0, 1)):
        sums[name] += (halves[half] * (growth[half] if name == "cash" else 1)) @ steps[f"{name} {half}"]
    return sums | {name: tape.observation[1][name][:-1] for name in PRICES} | _days_at_caps(model.process, tape.state)


def intrinsic_value(
    dispatch: Dispatch, expected: dict[str, np.ndarray], sample: dict[str, np.ndarray], quoted: dict[str, np.ndarray]
) -> tuple[float, np.ndarray]:
    """The value of the best schedule on expected prices, and up to a constant its cash on each path of `sample`.

    That cash leaves out the days marked in `quoted`, whose expected price has no sampling error.
    """
    day, slot = np.nonzero(np.arange(DAY_SLOTS) < np.asarray(dispatch.hours_a_day)[:, None])
    plant, discount = dispatch.plant, discount_factors(float(dispatch.rate), day)
    hourly = {name: price[day, slot] if price.ndim > 1 else price[day] for name, price in expected.items()}
    volumes: Volumes = best_hours(plant, hourly, day + 1, float(dispatch.rate))[1]
    exposures = {"power": volumes.energy, "gas": -volumes.fuel, "carbon": -volumes.fuel * plant.carbon_intensity}
    earned = np.zeros(sample["power"].shape[-1])
    for name, exposure in exposures.items():
        weights = np.zeros(sample[name].shape[:-1], sample[name].dtype)
        unquoted = ~quoted[name][day] if name in quoted else 1
        np.add.at(weights, (day, slot)[: weights.ndim], exposure * discount * unquoted)
        earned += np.tensordot(weights, sample[name], weights.ndim)
    return float(np.sum(margins(plant, hourly, discount).of(volumes))), earned


def _days_at_caps(process: Any, states: Any) -> dict[str, jax.Array]:
    """`states` are on the tape of a `WithPrevious`, whose last step lies beyond the horizon."""
    while isinstance(process, Derived):
        process = process.process
    if not isinstance(process, Vecm):
        return {}
    before, after = (jax.tree.map(lambda leaf, part=part: leaf[part], states[0]) for part in (np.s_[:-2], np.s_[1:-1]))
    inputs = jax.tree.map(lambda leaf: leaf[:, None], process.inputs(len(after.level[0])))
    return {name: binds.mean(axis=0) for name, binds in process.at_caps(before, after, inputs).items()}


def _warn_of_caps(caps: Caps) -> None:
    for cap, key in (("variance", "model.volatility.variance_cap"), ("price", "model.price_cap")):
        for name, share in getattr(caps, cap).items():
            if share.mean > _NOTABLE[cap]:
                warn(
                    f"The {cap} cap binds for {name} on {share.mean:.1%} of simulated days, so it shapes the value. "
                    f"See the Greek of {key}."
                )
