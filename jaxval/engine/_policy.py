"""Least-squares Monte Carlo: fit a policy on some paths and follow it on others. Every function here is pure."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxval._fusion import dot, materialise
from jaxval._precision import to_working
from jaxval.engine._asset import Asset
from jaxval.engine._basis import Basis, Multivariate
from jaxval.engine._programme import Backup, Values, back_up, decide, outcomes
from jaxval.engine._regression import regress, weighted_moments


class Policy(eqx.Module):
    """For each step, the expected value of ending it in each state, as a function of what the step observes."""

    intercepts: Float[Array, "*step state"]
    slopes: Float[Array, "*step state regressor"]
    centre: Float[Array, "*step feature"]
    scale: Float[Array, "*step feature"]
    # Features are held to the range that was fitted, beyond which a polynomial can swing anywhere.
    low: Float[Array, "*step feature"]
    high: Float[Array, "*step feature"]
    basis: Basis

    @property
    def steps(self) -> int:
        return len(self.intercepts)

    def continuation(self, asset: Asset, observation: Any, inputs: Any) -> Values:
        """Call this on one step's slice of the policy, with paths on the observation's last axis."""
        features = _features(asset, observation, inputs)
        held = [jnp.clip(feature, self.low[i], self.high[i]) for i, feature in enumerate(features)]
        scaled = materialise([(feature - self.centre[i]) * self.scale[i] for i, feature in enumerate(held)])
        regressors = materialise(self.basis(scaled))
        columns = [self.slopes[:, i, None] for i in range(len(regressors))]
        return materialise(self.intercepts[:, None] + dot(columns, regressors))


class Schedule(NamedTuple):
    """What an asset did at each step: its cash, its reported quantities, its moves and the state that they left."""

    cash: Float[Array, "step *path"]
    report: dict[str, Float[Array, "step *path"]]
    moves: Int[Array, "step *period_and_path"]
    states: Int[Array, "step *path"]


def fit_policy(asset: Asset, observations: Any, basis: Basis | None = None, *, everywhere: bool = False) -> Policy:
    """Backward induction on observations with the axes (step, ..., path), as `simulate` gives them.

    The basis is `Multivariate(2)` by default. `everywhere` regresses on all paths, not only the relevant ones.
    """
    asset, observations = jax.lax.stop_gradient(to_working((asset, observations)))
    chosen = basis or Multivariate()
    table = asset.moves()
    steps, paths = _sizes(observations)

    def back_one(realised: Values, known: tuple[Any, Any]) -> tuple[Values, Policy]:
        observation, inputs = known
        relevant = jax.vmap(lambda seen: jnp.asarray(everywhere or asset.relevant(seen, inputs)), -1)(observation)
        # Where it is a constant, XLA would spend seconds reducing it while compiling.
        relevant = materialise(relevant)
        relevant |= ~relevant.any()
        sizes = jax.vmap(lambda seen: jnp.asarray(asset.typical_size(seen, inputs), float), -1)(observation)
        weights = jnp.where(relevant, materialise(sizes) ** -2, 0)
        weights = materialise(weights / weights.sum())
        features = materialise(jnp.stack(_features(asset, observation, inputs)))
        centre, scale = weighted_moments(features, weights)
        regressors = jnp.stack(chosen(list(materialise((features - centre[:, None]) * scale[:, None]))))
        low, high = features.min(1, where=relevant, initial=jnp.inf), features.max(1, where=relevant, initial=-jnp.inf)
        # Only differences between states decide, and without the common part float32 resolves them.
        realised = materialise(realised - realised[0])
        policy = Policy(*regress(materialise(regressors), realised, weights), centre, scale, low, high, chosen)
        after = Backup(policy.continuation(asset, observation, inputs), realised)
        return back_up(asset, table, observation, inputs, after).realised, policy  # type: ignore[return-value]

    nothing = jnp.zeros((table.states, paths))
    return jax.lax.scan(back_one, nothing, (observations, asset.inputs(steps)), reverse=True)[1]


def follow(asset: Asset, policy: Policy, observations: Any) -> Schedule:
    """Apply a policy to observations with the axes (step, ..., path). Gradients hold its decisions fixed."""
    asset, observations = to_working((asset, observations))

    def continuation(fitted: Policy, observation: Any, inputs: Any) -> Values:
        return fitted.continuation(asset, observation, inputs)

    return _run_forward(asset, observations, continuation, policy)


def follow_path(asset: Asset, policy: Policy, observations: Any) -> Schedule:
    """`follow` for a single path, with the axes (step, ...), as inside a measure of `expectation`."""
    schedule = follow(asset, policy, jax.tree.map(lambda leaf: leaf[..., None], observations))
    return jax.tree.map(lambda leaf: leaf[..., 0], schedule)


def best_schedule(asset: Asset, observations: Any) -> Schedule:
    """The optimum when every observation is known in advance. They have the axes (step, ..., path)."""
    asset, observations = to_working((asset, observations))
    fixed, known = jax.lax.stop_gradient((asset, observations))
    table = fixed.moves()
    steps, paths = _sizes(observations)

    def back_one(after: Values, seen: tuple[Any, Any]) -> tuple[Values, Values]:
        before = back_up(fixed, table, *seen, Backup(after)).values
        return before - before[0], after

    _, values = jax.lax.scan(back_one, jnp.zeros((table.states, paths)), (known, fixed.inputs(steps)), reverse=True)
    return _run_forward(asset, observations, lambda after, *_: after, values)


def _run_forward(asset: Asset, observations: Any, continuation: Any, guide: Any) -> Schedule:
    table = asset.moves()
    steps, paths = _sizes(observations)

    def advance(state: Array, known: tuple[Any, Any, Any]) -> tuple[Array, Schedule]:
        observation, inputs, part = known
        choosing = jax.lax.stop_gradient((asset, table, observation, inputs))
        after = jax.lax.stop_gradient(continuation(part, observation, inputs))
        state, moves = decide(*choosing, state, after)
        figures = outcomes(asset, table, moves, observation, inputs)
        return state, Schedule(figures.pop("cash"), figures, moves, state)

    return jax.lax.scan(advance, jnp.zeros(paths, jnp.int32), (observations, asset.inputs(steps), guide))[1]


def _features(asset: Asset, observation: Any, inputs: Any) -> list[Float[Array, " path"]]:
    return jax.vmap(lambda seen: [jnp.asarray(x, float) for x in asset.features(seen, inputs)], -1)(observation)


def _sizes(observations: Any) -> tuple[int, int]:
    shape = jax.tree.leaves(observations)[0].shape
    return shape[0], shape[-1]
