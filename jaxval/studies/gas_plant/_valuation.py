"""A plant on simulated or supplied prices."""

import dataclasses
import datetime
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal

import jax
import numpy as np
import pandas as pd

from jaxval._errors import InputError
from jaxval._estimate import Estimate, sample_mean
from jaxval._limits import MAX_DAYS
from jaxval.assets.plant._dispatch import Dispatch, Features, Information
from jaxval.assets.plant._plant import Plant
from jaxval.engine._basis import Basis, Laguerre, Multivariate, Powers
from jaxval.engine._bounds import Bounds
from jaxval.engine._forward import Model
from jaxval.engine._sampling import Sampling
from jaxval.engine._selection import Greeks
from jaxval.engine._value import Valuation, split_recorded, training_paths, value_policy, with_bounds
from jaxval.markets.forwards._anchoring import Anchoring
from jaxval.markets.vecm._greeks import market_parameters, name_greeks
from jaxval.markets.vecm._parts import PRICES
from jaxval.processes._process import Process
from jaxval.processes._recorded import Recorded
from jaxval.processes._with_previous import WithPrevious
from jaxval.processes.vecm._vecm import Vecm
from jaxval.studies.gas_plant._details import first_paths, intrinsic_value, itemise
from jaxval.studies.gas_plant._greeks import name_plant_greeks, plant_parameters
from jaxval.studies.gas_plant._operation import PILOT_PATHS, Operation, fit_operation
from jaxval.studies.gas_plant._result import PlantValuation
from jaxval.valuation._distribution import Distribution
from jaxval.valuation._settings import yearly_share

BasisName = Literal["spark", "multivariate", "powers", "laguerre"]

_BASES: dict[str, tuple[Features, Any, int]] = {
    "spark": ("spark", Powers, 1),
    "multivariate": ("prices", Multivariate, 2),
    "powers": ("spread", Powers, 4),
    "laguerre": ("spread", Laguerre, 4),
}
_DAILY_FIT_PATHS, _HOURLY_FIT_PATHS, _FEWEST_FIT_PATHS = 8192, 2048, 1024
_NESTED_DRAWS = 8


@dataclass(frozen=True)
class Method:
    """How the policy is fitted. The fields are those of a case's `[valuation]`."""

    information: Information = "day-ahead"
    basis: BasisName = "spark"
    degree: int | None = None
    fit_paths: int | None = None

    def __post_init__(self) -> None:
        if self.basis not in _BASES or self.information not in ("day-ahead", "myopic"):
            raise InputError(f"basis must be one of {', '.join(_BASES)}, and information 'day-ahead' or 'myopic'.")

    def regression(self) -> tuple[Features, Basis]:
        features, family, degree = _BASES[self.basis]
        return features, family(self.degree or degree)


@dataclass(frozen=True)
class FittedPlant:
    model: Model
    operation: Operation
    # Some of the paths that the policy was fitted on: pairs of prices with the axes (step, ..., path).
    sample: Any

    @property
    def prices(self) -> dict[str, np.ndarray]:
        return {name: paths[:-1] for name, paths in self.sample[1].items()}

    def value(self, sampling: Sampling, greeks: Greeks = False, **options: bool) -> Valuation:
        return value_policy(self.model, self.operation.policy, sampling, greeks=greeks, **options)  # type: ignore[arg-type]


def fit_plant(
    market: Process,
    plant: Plant,
    hours_a_day: np.ndarray,
    rate: float,
    sampling: Sampling,
    method: Method,
    training: Process | None = None,
) -> FittedPlant:
    """Fit the policy on paths of `training`, by default the market itself."""
    features, basis = method.regression()
    dispatch = Dispatch(plant, hours_a_day, rate, method.information, features)
    paths = method.fit_paths or _default_fit_paths(market, len(hours_a_day))
    observations = training_paths(WithPrevious(training or market), dispatch.steps, paths, sampling)
    operation = fit_operation(dispatch, observations, sampling, basis)
    sample = jax.tree.map(lambda leaf: leaf[..., :PILOT_PATHS].copy(), observations)
    return FittedPlant(Model(WithPrevious(market), operation.dispatch), operation, sample)


def complete(
    fitted: FittedPlant,
    valuation: Valuation,
    sampling: Sampling,
    dates: pd.DatetimeIndex,
    bounds: Bounds | None,
    controlled: bool,
    anchoring: Anchoring | None = None,
) -> PlantValuation:
    """Add all else to a value. `anchoring` holds any forward quotes that the market was moved onto."""
    if bounds:
        valuation = with_bounds(valuation, fitted.model, fitted.operation.relaxation, sampling, bounds)
    totals, prices = itemise(fitted.model, valuation.policy, sampling, dates)
    curves = anchoring.curves if anchoring else {}
    expected = anchoring.expected if anchoring and curves else {name: prices.estimates[name].mean for name in PRICES}
    quoted = {name: np.any(curve.adjustment.response, axis=(1, 2)) for name, curve in curves.items()}
    intrinsic, earned = intrinsic_value(fitted.operation.dispatch, expected, prices.samples, quoted)
    averaged = sampling.paths if curves else first_paths(sampling).paths

    def error(draws: np.ndarray) -> float:
        return sample_mean(draws, sampling.antithetic).stderr * np.sqrt(len(draws) / averaged)

    # Made on the very same paths, the errors of value and intrinsic partly cancel.
    paired = not curves and averaged == sampling.paths and not controlled
    apart = np.hypot(valuation.value.stderr, error(earned))
    extrinsic_error = error(valuation.samples["cash"][: len(earned)] - earned) if paired else apart
    return PlantValuation(
        value=valuation.value,
        intrinsic=Estimate(intrinsic, error(earned)),
        extrinsic=Estimate(valuation.value.mean - intrinsic, extrinsic_error),
        perfect_foresight=valuation.perfect_foresight,
        upper_bound=valuation.upper_bound,
        distribution=Distribution.of(valuation.samples["cash"], sampling.antithetic),
        greeks=name_greeks(name_plant_greeks(valuation.greeks, fitted.operation.dispatch.plant)) or None,
        **totals,
    )


def plant_bounds(paths: int) -> Bounds | None:
    return Bounds(paths, _NESTED_DRAWS) if paths else None


def value_plant(
    market: Process | Mapping[str, Any],
    plant: Plant,
    days: int | None = None,
    sampling: Sampling | None = None,
    *,
    rate: float = 0.0,
    start: datetime.date | None = None,
    greeks: bool = False,
    control_variates: bool = False,
    information: Information = "day-ahead",
    basis: BasisName = "spark",
    degree: int | None = None,
    fit_paths: int | None = None,
    bound_paths: int = 256,
) -> PlantValuation:
    """Value a plant on a daily process that observes "power", "gas" and "carbon", or on supplied paths of them.

    Supplied paths are arrays with the axes (day, path), or (day, 24, path) for hourly power. Of those, `fit_paths`
    (by default half) fit the policy and the others value it. The options are those of a case's `[valuation]`.
    """
    sampling, training, bounds = sampling or Sampling(), None, plant_bounds(bound_paths)
    if not isinstance(market, Process):
        training, market, sampling = split_recorded(_recorded(market), fit_paths, sampling)
        if days is not None and days > market.steps:
            raise InputError(f"days is {days}, but the paths supplied have {market.steps}.")
        days, fit_paths, bounds = days or market.steps, training.paths, bounds and Bounds(market.paths, nested=0)
    try:
        yearly_share(rate)
    except ValueError as error:
        raise InputError(f"rate {error}") from None
    days = 365 if days is None else int(days)
    if not 1 <= days <= MAX_DAYS:
        raise InputError(f"days must be from 1 to {MAX_DAYS:,}, but is {days}.")
    if isinstance(market, Vecm) and start is not None:
        market = dataclasses.replace(market, start=start)
    dates = pd.date_range(start or getattr(market, "start", datetime.date.today()), periods=days)
    method = Method(information, basis, degree, fit_paths)
    fitted = fit_plant(market, plant, np.full(days, 24), rate, sampling, method, training)

    def parameters(model: Model) -> dict[str, Any]:
        prices = model.process.process  # type: ignore[attr-defined]
        own = market_parameters(prices) if isinstance(prices, Vecm) else {} if training else {"model": prices}
        return own | plant_parameters(model.asset)

    valuation = fitted.value(sampling, greeks and parameters, control_variates=control_variates)
    return complete(fitted, valuation, sampling, dates, bounds, control_variates)


def _recorded(paths: Any) -> Recorded:
    if not isinstance(paths, Mapping) or set(paths) != set(PRICES):
        raise InputError('Supply paths as {"power": ..., "gas": ..., "carbon": ...}, each with the axes (day, path).')
    arrays = {name: np.asarray(paths[name], dtype=float) for name in PRICES}
    power = arrays["power"]
    if power.ndim == 3 and power.shape[1] != 24:
        raise InputError(f"Hourly power paths need the axes (day, 24, path), but have the shape {power.shape}.")
    if power.ndim == 3:
        arrays["power"] = np.pad(power, ((0, 0), (0, 1), (0, 0)))
    for name in ("gas", "carbon"):
        if arrays[name].ndim == 0 and power.ndim > 1:
            arrays[name] = np.full((len(power), power.shape[-1]), arrays[name])
        elif arrays[name].ndim != 2:
            raise InputError(f"{name} must be a number, or have the axes (day, path), but has {arrays[name].shape}.")
    return Recorded.of(arrays)


def _default_fit_paths(market: Process, days: int) -> int:
    """Fewer over a long horizon, since they are all held in memory."""
    if market.noise_size >= 24:
        return max(_HOURLY_FIT_PATHS // max(days // 366, 1), 256)
    return max(_DAILY_FIT_PATHS // max(days // 366, 1), _FEWEST_FIT_PATHS)
