"""The value of an asset with decisions: a policy fitted on one set of paths, and streamed over another."""

import dataclasses
from collections.abc import Collection
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxval._errors import InputError
from jaxval._estimate import Estimate
from jaxval._fusion import run_compiled
from jaxval._precision import to_numpy, to_working, working_in
from jaxval._progress import report_progress
from jaxval.engine._asset import Asset
from jaxval.engine._basis import Basis
from jaxval.engine._bounds import Bounds, Relaxation, measure_gaps
from jaxval.engine._controls import fit_bets
from jaxval.engine._expectation import greek_key
from jaxval.engine._feasibility import check_limits, check_rules
from jaxval.engine._forward import CONTROL, Model, greeks_of, run_policy
from jaxval.engine._induction import Policy, Shocks, induct
from jaxval.engine._noise import Noise, Stream, seed_key
from jaxval.engine._sampling import Sampling
from jaxval.engine._selection import Greeks, Selection, select
from jaxval.engine._simulate import simulate_stream
from jaxval.engine._stock import Stock
from jaxval.engine._stream import stream
from jaxval.processes._process import Derived, Process
from jaxval.processes._recorded import Recorded

FIT_PATHS, STOCK_FIT_PATHS = 16_384, 4096
# With more shocks a step than this, their control variates would cost more regressors than they save paths.
_MOST_SHOCKS = 6
# A policy is fitted on paths held in memory: at most this many numbers, about 4 GB.
_MOST_FIT_NUMBERS = 10**9
_BY_GROUP = "cash by group"
_STOCK_CHUNK = 512


@dataclass(frozen=True)
class Valuation:
    """The result of `value`. `samples` holds the first paths' cash, and their Greeks if asked for, paths last."""

    value: Estimate
    report: dict[str, Estimate]
    greeks: dict[str, Estimate]
    policy: Policy = field(repr=False)
    samples: dict[str, np.ndarray] = field(repr=False)
    cash_by_group: Estimate | None = None
    perfect_foresight: Estimate | None = None
    upper_bound: Estimate | None = None


def value(
    process: Any,
    asset: Asset,
    steps: int | None = None,
    sampling: Sampling | None = None,
    *,
    basis: Basis | None = None,
    fit_paths: int | None = None,
    greeks: Greeks = False,
    bounds: Bounds | bool = False,
    control_variates: bool = False,
    groups: Float[np.ndarray, "group step"] | None = None,
) -> Valuation:
    """Value `asset` on a `Process`, or on supplied paths: arrays with the axes (step, ..., path).

    Of supplied paths, `fit_paths` (by default half) fit the policy and the others value it. `greeks` is True, or
    picks from a model with the fields `process` and `asset`. `groups` weights the steps' cash, say into months.
    """
    sampling = sampling or Sampling()
    bounds = Bounds() if bounds is True else bounds
    if isinstance(process, Process):
        training = process
        if steps is None or steps < 1:
            raise InputError(f"steps must be a positive number of steps to simulate, but is {steps}.")
    else:
        training, process, sampling = split_recorded(Recorded.of(process), fit_paths, sampling)
        if steps is not None and not 1 <= steps <= process.steps:
            raise InputError(f"steps is {steps}, but the paths supplied have {process.steps}.")
        steps, fit_paths = steps or process.steps, training.paths
        greeks = (lambda model: {"asset": model.asset}) if greeks is True else greeks
        bounds = bounds and Bounds(paths=process.paths, nested=0)
    fit_paths = fit_paths or (STOCK_FIT_PATHS if isinstance(asset, Stock) else FIT_PATHS)
    observations = training_paths(training, steps, fit_paths, sampling)
    shocks = training_shocks(training, steps, fit_paths, sampling)
    policy = train(asset, observations, sampling, basis, shocks=shocks)
    model = Model(process, asset)
    valuation = value_policy(model, policy, sampling, greeks=greeks, control_variates=control_variates, groups=groups)
    if not bounds:
        return valuation
    selective = type(asset).relevant is not Asset.relevant and bounds.nested > 0
    estimates = train(asset, observations, sampling, basis, everywhere=True, shocks=shocks) if selective else policy
    return with_bounds(valuation, model, Relaxation(asset, estimates), sampling, bounds)


def split_recorded(paths: Recorded, fit_paths: int | None, sampling: Sampling) -> tuple[Recorded, Recorded, Sampling]:
    """Paths to fit on, paths to value on, and the sampling that runs through the latter."""
    if sampling.antithetic:
        raise InputError("Supplied paths cannot be mirrored: switch antithetic off.")
    training, others = paths.split(fit_paths or min(paths.paths // 2, FIT_PATHS))
    return training, others, dataclasses.replace(sampling, paths=others.paths)


def training_paths(process: Process, steps: int, paths: int, sampling: Sampling) -> Any:
    """Observations, with the axes (step, ..., path), of paths that no valuation under this seed uses."""
    most = _MOST_FIT_NUMBERS // (steps * process.noise_size)
    if not 2 <= paths <= most:
        raise InputError(f"fit_paths must be from 2 to {most:,} over {steps} steps, to fit in memory, but is {paths}.")
    with working_in(sampling.precision):
        key = seed_key(sampling.seed, Stream.FIT)
        return to_numpy(run_compiled(simulate_stream, to_working(process), int(steps), int(paths), key))


def training_shocks(process: Process, steps: int, paths: int, sampling: Sampling) -> Shocks | None:
    """The innovations behind `training_paths`, for `train`. None where they are unknown, or too many to help."""
    if isinstance(process, Recorded) or process.noise_size > _MOST_SHOCKS:
        return None
    try:
        return training_paths(_Innovations(process), steps, paths, sampling)
    except InputError:
        # A process that is derived from supplied paths has none either.
        return None


class _Innovations(Derived):
    def step(self, state: Any, noise: jax.Array, inputs: Any) -> tuple[Any, jax.Array]:
        return self.process.step(state, noise, inputs)[0], jnp.asarray(self.process.innovations(state, noise, inputs))


def train(
    asset: Asset,
    observations: Any,
    sampling: Sampling,
    basis: Basis | None = None,
    *,
    everywhere: bool = False,
    shocks: Shocks | None = None,
) -> Policy:
    """`fit_policy`, compiled, in the precision of `sampling`, and checked."""
    report_progress("Fitting the policy")
    check_limits(asset, observations)
    with working_in(sampling.precision):
        policy, stuck = to_numpy(run_compiled(induct, *to_working((asset, observations, basis, shocks)), everywhere))
        check_rules(asset, observations, stuck)
    living = dataclasses.replace(policy, intercepts=policy.intercepts[policy.intercepts != -np.inf])
    if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(living)):
        raise InputError(
            "The policy could not be fitted: a price, a feature or a cash flow is not finite. "
            "Check that the model is stable."
        )
    return policy


def value_policy(
    model: Model,
    policy: Policy,
    sampling: Sampling,
    *,
    greeks: Greeks = False,
    control_variates: bool = False,
    groups: Float[np.ndarray, "group step"] | None = None,
    keep_greeks: bool = False,
    keep: Collection[str] = (),
) -> Valuation:
    """Stream fresh paths through a fitted policy. `keep` names reported quantities to add to the samples."""
    selection = select(model, greeks)
    keys = {name: greek_key("value", name) for name in selection.names}
    bets = fit_bets(model, policy, sampling) if control_variates else None
    kept = {name: name for name in ("cash", *keep)} | (keys if keep_greeks else {})
    chunk = _cpu_chunk(policy.steps * model.process.noise_size, greeks=bool(keys))
    # Every level's value on every path should stay in a core's cache.
    chunk = min(chunk, _STOCK_CHUNK) if isinstance(model.asset, Stock) else chunk
    arguments, rounds = (model, policy, selection, bets, groups), 8 if keys else 1
    streamed = stream(_figures, arguments, sampling, keep=kept.values(), cpu_chunk=chunk, rounds=rounds, task="Valuing")
    estimates = dict(streamed.estimates)
    cash = estimates.pop("cash")
    return Valuation(
        value=estimates.pop(CONTROL, cash),
        greeks={name: estimates.pop(key) for name, key in keys.items()},
        cash_by_group=estimates.pop(_BY_GROUP, None),
        report=estimates,
        policy=policy,
        samples={name: streamed.samples[key] for name, key in kept.items()},
    )


def with_bounds(
    valuation: Valuation, model: Model, relaxation: Relaxation, sampling: Sampling, bounds: Bounds
) -> Valuation:
    def above(gap: Estimate) -> Estimate:
        return Estimate(valuation.value.mean + gap.mean, np.hypot(valuation.value.stderr, gap.stderr))

    foresight, dual = measure_gaps(model, valuation.policy, relaxation, sampling, bounds)
    # Foresight is itself a dual bound, with no charge; where decisions hardly matter it is the tighter one.
    upper = None if dual is None else above(min(dual, foresight, key=lambda gap: gap.mean))
    return dataclasses.replace(valuation, perfect_foresight=above(foresight), upper_bound=upper)


def _cpu_chunk(numbers_a_path: int, greeks: bool) -> int:
    """Long enough to hide the cost of launching each small kernel, and short enough to keep a tape near the core."""
    paths = 2 ** int(np.clip(np.log2((4e6 if greeks else 8e6) / numbers_a_path), 6, 13))
    # Rows that lie a whole number of pages apart compete for the same few lines of the cache.
    return paths + 16 if paths >= 1024 else paths


def _figures(arguments: tuple[Model, Policy, Selection, Any, Any], noise: Noise) -> dict[str, jax.Array]:
    model, policy, selection, bets, groups = arguments
    figures, tape = run_policy(model, policy, noise, bets)
    if bets is not None:
        figures[CONTROL] = figures["cash"] - figures[CONTROL]
    if groups is not None:
        figures[_BY_GROUP] = jnp.matmul(groups, tape.cash)
    if selection.names:
        slopes = greeks_of(model, selection, noise, tape)
        figures |= {greek_key("value", name): slope for name, slope in slopes.items()}
    return figures
