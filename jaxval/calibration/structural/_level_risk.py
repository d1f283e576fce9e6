"""The lasting risk of fuels and of power's premium over them, from history and from implied volatilities."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float

from jaxval._errors import FitError, collect_warnings
from jaxval._fusion import run_compiled
from jaxval._parameters import Numbers
from jaxval._precision import to_numpy, to_working, working_in
from jaxval.calibration._likelihood import flatten, unflatten
from jaxval.calibration._optimise import minimise
from jaxval.calibration.factors._fit import FactorFit, fit_factors
from jaxval.calibration.factors._periods import Deliveries, deliveries, log_covariance
from jaxval.calibration.structural._fit import StructuralFit
from jaxval.processes._anchored import POWER
from jaxval.processes._factors import SeasonalFactors
from jaxval.processes.structural._structural import FUELS

# A few years cannot tell a slow reversion from none, and a random walk at the volatility of spot prices would be far
# wider after ten years than markets price it. So these are assumed: half-lives of a year and of four months, and the
# share of a series' volatility that never reverts.
USUAL_REVERSION = {"gas": 0.7, "carbon": 0.7, POWER: 2.0}
_LASTING_SHARE = {"gas": 0.25, "carbon": 0.25, POWER: 0.15}
_SAMPLE_DAYS = 28
# A miss of one volatility point counts as one. The pull to the history settles only what the options leave open.
_POINT, _PULL = 0.01, 1e-3


def fit_level_risk(fit: StructuralFit, mean_reversion: Mapping[str, float]) -> FactorFit:
    """On every fourth week's mean: a fuel's noise from day to day says nothing of next year."""
    series, dates = fit.history.series, fit.history.dates
    daily = {name: series[name].mean(axis=1) for name in FUELS if name in series} | {POWER: fit.premium}
    weekly = pd.DataFrame(daily, dates).rolling(7, min_periods=1).mean()
    # A price at or below zero has no logarithm, so a series that is mostly so counts as constant.
    samples = weekly.clip(lower=weekly.mean().abs() / 50 + 1e-9, axis=1).iloc[::-_SAMPLE_DAYS].sort_index()
    volatility = np.sqrt((np.log(samples).diff() ** 2).mean() * 365 / _SAMPLE_DAYS)
    given = {
        "mean_reversion": [(USUAL_REVERSION | dict(mean_reversion))[name] for name in daily],
        "long_volatility": [_LASTING_SHARE[name] * volatility[name] * (volatility[name] > 1e-8) for name in daily],
        "seasonal_volatility": 0.0,
        "long_correlation": np.eye(len(daily)),
    }
    # The fit would warn of the few samples, which the market does in its own words.
    with collect_warnings():
        return fit_factors(samples.reindex(dates), given=given)


class Option(NamedTuple):
    """At the money, on the mean price of a period, and expiring the day before it."""

    key: str
    commodity: str
    start: pd.Timestamp
    end: pd.Timestamp
    volatility: float


class _Problem(NamedTuple):
    factors: SeasonalFactors
    pass_through: Float[Numbers, ""]
    is_free: dict[str, np.ndarray]
    # Each option's period in every commodity, and which commodity the option is on.
    legs: Deliveries
    on: Float[Numbers, "option commodity"]
    fuel_shares: Float[Numbers, " commodity"]
    quoted: Float[Numbers, " option"]


def fit_to_options(
    factors: SeasonalFactors,
    pass_through: float,
    fuel_shares: Mapping[str, float],
    options: Sequence[Option],
    is_free: dict[str, np.ndarray],
) -> tuple[SeasonalFactors, float, np.ndarray]:
    """The factors and the pass-through that come nearest to the options, and the volatilities that they give.

    Power moves with its premium and with the fuels, so its options bear on all that `is_free` marks.
    """
    names = factors.names
    periods = [{"commodity": name, "start": each.start, "end": each.end} for each in options for name in names]
    legs = deliveries(factors, periods, [each.key for each in options for _ in names])
    on = np.array([[name == each.commodity for name in names] for each in options], float)
    shares, quoted = [fuel_shares.get(name, 0.0) for name in names], [each.volatility for each in options]
    start = {key: np.zeros(np.shape(free)) for key, free in is_free.items()}
    with working_in("float64"):
        problem = to_working(_Problem(factors, pass_through, is_free, legs, on, np.array(shares), np.array(quoted)))

        def evaluate(point: np.ndarray) -> tuple:
            return to_numpy(run_compiled(_loss_and_gradient, unflatten(start, point), problem))

        def objective(point: np.ndarray) -> tuple[float, np.ndarray]:
            (loss, _), gradient = evaluate(point)
            return float(loss), flatten(gradient)

        best = minimise(objective, flatten(start))
        moved, reached = evaluate(best.point)[0][1]
    if not best.converged:
        raise FitError("model.implied_volatility: the fit did not converge. Check these figures, or give fewer.")
    passed = float(moved.pop("pass_through"))
    return dataclasses.replace(factors, **moved), passed, reached


def _loss_and_gradient(changes: dict[str, Array], problem: _Problem) -> tuple:
    return jax.value_and_grad(_loss, has_aux=True)(changes, problem)


def _loss(changes: dict[str, Array], problem: _Problem) -> tuple[Array, tuple[dict[str, Array], Array]]:
    multiples = {key: jnp.exp(change * problem.is_free[key]) for key, change in changes.items()}
    # Its odds are multiplied, which keeps it a share.
    odds = problem.pass_through * multiples.pop("pass_through")
    pass_through = odds / (odds + 1 - problem.pass_through)
    moved = {key: getattr(problem.factors, key) * multiple for key, multiple in multiples.items()}
    factors = eqx.tree_at(lambda model: [getattr(model, key) for key in moved], problem.factors, list(moved.values()))
    options, commodities = problem.on.shape
    covariance = log_covariance(factors, problem.legs).reshape(options, commodities, options, commodities)
    exposure = problem.on + problem.on[:, -1:] * pass_through * problem.fuel_shares
    variance = jnp.einsum("oc,ocod,od->o", exposure, covariance, exposure)
    reached = jnp.sqrt(variance / problem.legs.expiry[::commodities] + 1e-12)
    pull = sum((change**2).sum() for change in changes.values())
    loss = (((reached - problem.quoted) / _POINT) ** 2).mean() + _PULL * pull
    return loss, (moved | {"pass_through": pass_through}, reached)
