"""How the plant is run: a policy on the hourly table and, where it loses next to nothing, on a table of profiles."""

import dataclasses
from typing import Any

import jax
import numpy as np

from jaxval._precision import to_numpy, to_working, working_in
from jaxval._programs import run_compiled
from jaxval.assets.plant._dispatch import Dispatch
from jaxval.assets.plant._profiles import ProfileDispatch, choose_profiles, count_profiles
from jaxval.engine._basis import Basis
from jaxval.engine._bounds import Relaxation
from jaxval.engine._policy import Policy, Schedule, follow
from jaxval.engine._sampling import Sampling
from jaxval.engine._value import train
from jaxval.valuation._position import Operation

# The hourly programme is slow, so on daily prices it sees only this many of the paths.
PILOT_PATHS = 512
_STRESSED_PATHS = 8
# Tables to try, as (states, profiles), and the share of the hourly policy's value that one may lose.
_TABLE_SIZES = ((6, 20), (16, 64))
_TOLERATED_LOSS = 1e-3


def fit_operation(hourly: Dispatch, observations: Any, sampling: Sampling, basis: Basis) -> Operation:
    """Fit on pairs of prices with the axes (step, ..., path)."""
    paths = observations[1]["power"].shape[-1]
    if observations[1]["power"].ndim > 2 or paths < 2 * PILOT_PATHS:
        return _hour_by_hour(hourly, observations, sampling, basis)
    pilot = train(hourly, _some(observations, 0, PILOT_PATHS), sampling, basis)
    trial = _stressed(_some(observations, PILOT_PATHS, 2 * PILOT_PATHS), hourly)
    schedule = schedule_on(hourly, pilot, trial, sampling)
    layout = hourly.plant.layout()
    usage = count_profiles(layout, np.asarray(schedule.moves))
    settings = {field.name: getattr(hourly, field.name) for field in dataclasses.fields(hourly)}
    for states, size in _TABLE_SIZES:
        if (profiles := choose_profiles(layout, usage, states, size)) is None:
            continue
        dispatch = ProfileDispatch(**settings, profiles=profiles)
        policy = train(dispatch, observations, sampling, basis)
        earned = _total(schedule_on(dispatch, policy, trial, sampling))
        if earned >= _total(schedule) - _TOLERATED_LOSS * abs(_total(schedule)):
            return Operation(dispatch, policy, Relaxation(hourly, pilot, profiles.hourly_states))
    return _hour_by_hour(hourly, observations, sampling, basis)


def schedule_on(dispatch: Dispatch, policy: Policy, observations: Any, sampling: Sampling) -> Schedule:
    dispatch = dataclasses.replace(dispatch, itemised=True)
    with working_in(sampling.precision):
        return to_numpy(run_compiled(follow, *to_working((dispatch, policy, observations))))


def daily_energy(operation: Operation, observations: Any, sampling: Sampling) -> np.ndarray:
    """The MWh that the policy produces, with the axes (day, path)."""
    dispatch: Any = operation.asset
    report = schedule_on(dispatch, operation.policy, observations, sampling).report
    energy = np.zeros((dispatch.steps + 1, observations[1]["power"].shape[-1]))
    for half, days in enumerate(dispatch.halves()):
        energy[days] += report[f"energy {half}"]
    return energy[1:-1]


def _hour_by_hour(hourly: Dispatch, observations: Any, sampling: Sampling, basis: Basis) -> Operation:
    policy = train(hourly, observations, sampling, basis)
    return Operation(hourly, policy, Relaxation(hourly, policy))


def _some(observations: Any, first: int, last: int) -> Any:
    return jax.tree.map(lambda leaf: leaf[..., first:last].copy(), observations)


def _stressed(observations: Any, dispatch: Dispatch) -> Any:
    """A few paths that jump in and out of the money, so that the table can stop and start even if no path does."""
    previous, today = observations
    few, plant = slice(_STRESSED_PATHS), dispatch.plant
    break_even = plant.fuel_price(today)[:, few] / plant.efficiency.max() + plant.variable_cost
    today["power"][:, few] = break_even * np.random.default_rng(0).choice([0.3, 2.0], break_even.shape)
    previous["power"][1:, few] = today["power"][:-1, few]
    return previous, today


def _total(schedule: Schedule) -> float:
    return float(np.sum(np.asarray(schedule.cash[:, _STRESSED_PATHS:]), dtype=float))
