"""Whether a table of profiles gives the value, the Greeks and the counts of the hourly table."""

from dataclasses import dataclass
from typing import Any

import equinox as eqx
import jax
import numpy as np

from jaxval._precision import to_numpy, to_working, working_in
from jaxval._programs import run_compiled
from jaxval.assets.plant._dispatch import Dispatch
from jaxval.assets.plant._plant import Plant
from jaxval.assets.plant._profiles import ProfileDispatch
from jaxval.engine._policy import Policy, follow

# The share of the hourly table's value that a table of profiles may lose.
_TOLERATED_LOSS = 2e-4
# A Greek is near enough if doubling its input would put the value out by less than this share, and a count if it is
# out on one path in a hundred.
_NEGLIGIBLE_SHARE, _NEGLIGIBLE_COUNT = 1e-5, 0.01


@dataclass(frozen=True)
class Audit:
    """A policy's means over some paths. `greeks` holds the value's slope to each number of `plant`."""

    value: float
    starts_and_stops: np.ndarray
    greeks: Plant
    plant: Plant
    # Of all paths, also those that the means leave out.
    moves: np.ndarray

    @classmethod
    def of(cls, dispatch: Dispatch, policy: Policy, observations: Any, skipped: int = 0) -> "Audit":
        # A slope is one long sum over hours and paths, which float32 gets wrong by percents.
        with working_in("float64"):
            arguments = to_working((dispatch, policy, observations))
            (value, moves), greeks = to_numpy(run_compiled(_value_and_greeks, *arguments, skipped))
        layout, made = dispatch.plant.layout(), moves[..., skipped:]
        counts = np.column_stack([layout.starts, layout.stops])
        if isinstance(dispatch, ProfileDispatch):
            counts = dispatch.profiles.counts.sum(axis=0) @ counts
        times = np.bincount(made[made >= 0], minlength=len(counts)) / made.shape[-1]
        return cls(float(value), times @ counts, greeks, dispatch.plant, moves)

    def agrees_with(self, hourly: "Audit", tolerance: float) -> bool:
        # One kind of start can often stand in for another at no loss, so each is judged against them all.
        tiers = [jax.tree.leaves(start) for start in hourly.greeks.starts]
        all_starts = list(np.abs(tiers).sum(axis=0)) * len(tiers)
        sizes = eqx.tree_at(lambda plant: jax.tree.leaves(plant.starts), hourly.greeks, all_starts)
        changes, inputs = np.abs(_numbers(self.greeks) - _numbers(hourly.greeks)), np.abs(_numbers(self.plant))
        negligible = (inputs > 0) & (changes * inputs <= _NEGLIGIBLE_SHARE * abs(hourly.value))
        return (
            self.value >= hourly.value - _TOLERATED_LOSS * abs(hourly.value)
            and np.allclose(self.starts_and_stops, hourly.starts_and_stops, tolerance, _NEGLIGIBLE_COUNT)
            and bool(np.all(negligible | (changes <= tolerance * np.abs(_numbers(sizes)))))
        )


def _numbers(plant: Plant) -> np.ndarray:
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(eqx.filter(plant, eqx.is_inexact_array))])


def _value_and_greeks(dispatch: Dispatch, policy: Policy, observations: Any, skipped: int) -> Any:
    def mean_cash(plant: Plant) -> tuple[jax.Array, jax.Array]:
        schedule = follow(eqx.tree_at(lambda asset: asset.plant, dispatch, plant), policy, observations)
        return schedule.cash[:, skipped:].sum(axis=0).mean(), schedule.moves

    return eqx.filter_value_and_grad(mean_cash, has_aux=True)(dispatch.plant)
