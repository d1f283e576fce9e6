"""What lies behind a simulated value: monthly volumes, the intrinsic value, and how often the caps bind."""

import dataclasses
import itertools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxval.assets._dispatch import Dispatch, margins
from jaxval.assets._plant import Volumes
from jaxval.engine._estimate import Estimate
from jaxval.engine._expectation import expectation
from jaxval.engine._forward import Model, run_policy
from jaxval.engine._noise import Noise
from jaxval.engine._policy import Policy
from jaxval.engine._programme import outcomes
from jaxval.engine._sampling import Sampling
from jaxval.engine._simulate import fold_path
from jaxval.engine._stream import KEPT_PATHS, stream
from jaxval.processes._process import Derived
from jaxval.processes._vecm import Vecm
from jaxval.studies.gas_plant._history import PRICES, best_hours
from jaxval.studies.gas_plant._result import Caps, month_weights, totals_by_month

_SUMMED = ("cash", "energy", "fuel", "starts", "stops")
_CAP_PATHS = 16_384


def first_paths(sampling: Sampling, most: int = KEPT_PATHS) -> Sampling:
    return dataclasses.replace(sampling, paths=min(sampling.paths, most))


def itemise(
    model: Model, policy: Policy, sampling: Sampling, dates: pd.DatetimeIndex
) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """The totals of a valuation, and the expected prices of each day, from the valuation's first paths."""
    dispatch: Any = model.asset
    months, weights = month_weights(dates)
    halves = [np.pad(weights, ((0, 0), (1, 1)))[:, days] for days in dispatch.halves()]
    growth = [np.exp(dispatch.rate * days / 365) for days in dispatch.halves()]
    arguments = (model, dataclasses.replace(dispatch, itemised=True), policy, halves, growth)
    found = stream(_itemised, arguments, first_paths(sampling), cpu_chunk=256, task="Summing by month").estimates
    totals = totals_by_month(found, months, float(dispatch.plant.carbon_intensity))
    return totals, {name: found[name].mean for name in PRICES}


def _itemised(arguments: tuple[Model, Dispatch, Policy, list, list], noise: Noise) -> dict[str, jax.Array]:
    model, itemised, policy, halves, growth = arguments
    _, tape = run_policy(model, policy, noise)
    table, known = itemised.moves(), (tape.moves, tape.observation, itemised.inputs(policy.steps))
    steps = jax.lax.map(lambda step: outcomes(itemised, table, *step), known)
    sums = dict.fromkeys(_SUMMED, jnp.zeros(()))
    for name, half in itertools.product(_SUMMED, (0, 1)):
        sums[name] += (halves[half] * (growth[half] if name == "cash" else 1)) @ steps[f"{name} {half}"]
    return sums | {name: tape.observation[1][name][:-1] for name in PRICES}


def intrinsic_value(dispatch: Dispatch, expected: dict[str, np.ndarray], sample: Any, paths: int) -> Estimate:
    """The best schedule on prices averaged over `paths` paths. A `sample` of other paths gives its standard error."""
    day, slot = np.nonzero(np.arange(25) < np.asarray(dispatch.hours_a_day)[:, None])
    plant, discount = dispatch.plant, np.exp(-dispatch.rate * (day + 1) / 365)
    hourly = {name: price[day, slot] if price.ndim > 1 else price[day] for name, price in expected.items()}
    volumes: Volumes = best_hours(plant, hourly, day + 1, float(dispatch.rate))[1]
    exposures = {"power": volumes.energy, "gas": -volumes.fuel, "carbon": -volumes.fuel * plant.carbon_intensity}
    earned = 0.0
    for name, exposure in exposures.items():
        weights = np.zeros(sample[name].shape[:-1], sample[name].dtype)
        np.add.at(weights, (day, slot)[: weights.ndim], exposure * discount)
        earned += np.tensordot(weights, sample[name], weights.ndim)
    return Estimate(np.sum(margins(plant, hourly, discount).of(volumes)), np.std(earned, dtype=float) / np.sqrt(paths))


class _CapWatch(Derived):
    def step(self, state: Any, noise: jax.Array, inputs: Any) -> tuple[Any, dict[str, jax.Array]]:
        market: Any = self.process
        after, prices = market.step(state, noise, inputs)
        variances = zip(market.names, market.volatility.variances(state.volatility), strict=True)
        # Neither cap comes back exactly from the arithmetic that follows it.
        binding = {f"variance {name}": h > 0.99999 * market.volatility.variance_cap for name, h in variances}
        return after, binding | {f"price {name}": price > 0.99999 * market.price_cap for name, price in prices.items()}


def count_caps(market: Vecm, days: int, sampling: Sampling) -> Caps:
    shares = expectation(_binding, (market, days), first_paths(sampling, _CAP_PATHS)).estimates
    return Caps(*({name: shares[f"{cap} {name}"] for name in market.names} for cap in ("variance", "price")))


def _binding(model: tuple[Vecm, int], noise: Noise) -> dict[str, jax.Array]:
    market, days = model
    none = {f"{cap} {name}": jnp.zeros(()) for cap in ("variance", "price") for name in market.names}

    def count(shares: Any, binding: Any, _: None) -> tuple[Any, None]:
        return jax.tree.map(lambda share, binds: share + binds / days, shares, binding), None

    return fold_path(_CapWatch(market), noise, days, count, none)[0]
