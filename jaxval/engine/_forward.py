"""One chunk of paths stepped forward under a policy, and the reverse sweep that gives each path's Greeks."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxval._fusion import dot, materialise
from jaxval._precision import is_real
from jaxval.engine._asset import Asset
from jaxval.engine._noise import Noise
from jaxval.engine._policy import Policy
from jaxval.engine._programme import decide, made_terms, outcome, outcomes
from jaxval.engine._selection import Selection
from jaxval.processes._process import Process

CONTROL = "control variate"


class Model(NamedTuple):
    process: Process
    asset: Asset


class Tape(NamedTuple):
    """What each step saw and did. XLA drops whatever its caller does not use."""

    state: Any
    noise: Float[Array, "step noise path"]
    observation: Any
    asset_state: Array
    moves: Array
    cash: Float[Array, "step path"]
    exposures: list[Float[Array, "step path"]] | None = None
    innovations: Float[Array, "step innovation path"] | None = None


def over_paths(function: Any, *shared: bool) -> Any:
    """`vmap` with paths last in the results, and in every argument but those marked as shared."""
    return jax.vmap(function, in_axes=tuple(None if is_shared else -1 for is_shared in shared) or -1, out_axes=-1)


def run_policy(
    model: Model, policy: Policy, noise: Noise, bets: Float[Array, "step exposure innovation"] | None = None
) -> tuple[dict[str, Float[Array, " path"]], Tape]:
    """Each path's total cash and reported quantities, and the tape. `bets` adds the total of a control variate."""
    process, asset = model.process.prepare(), model.asset
    table = asset.moves()

    def exposures_to(observation: Any, inputs: Any) -> list[Array]:
        return [jnp.asarray(exposure, float) for exposure in asset.exposures(observation, inputs)]

    def advance(carry: tuple, known: tuple) -> tuple[tuple, Tape]:
        (state, position, totals, exposures), (step, process_inputs, inputs, fitted, bet) = carry, known
        normals = process.draw(noise, step + 1)
        after, observation = over_paths(process.step, False, False, True)(state, normals, process_inputs)
        observation = materialise(observation)
        continuation = fitted.continuation(asset, observation, inputs)
        moved, moves = decide(asset, table, observation, inputs, position, continuation)
        figures = materialise(outcomes(asset, table, moves, observation, inputs))
        tape = Tape(state, normals, observation, position, moves, figures["cash"])
        if bet is not None:
            innovations = over_paths(process.innovations, False, False, True)(state, normals, process_inputs)
            tape = tape._replace(exposures=exposures, innovations=innovations)
            rows = materialise(list(innovations))
            figures[CONTROL] = dot(exposures or [], [dot(sizes, rows) for sizes in bet]) + jnp.zeros(moved.shape)
            exposures = over_paths(exposures_to, False, True)(observation, inputs)
        totals = figures if totals is None else jax.tree.map(jnp.add, totals, figures)
        return (after, moved, totals, exposures), tape

    known = (jnp.arange(policy.steps), process.inputs(policy.steps), asset.inputs(policy.steps), policy, bets)
    start = (over_paths(process.init)(process.draw(noise, 0)), jnp.zeros(noise.path.shape, jnp.int32))
    (_, _, *shapes), _ = jax.eval_shape(advance, (*start, None, None), jax.tree.map(lambda leaf: leaf[0], known))
    (_, _, totals, _), tape = jax.lax.scan(advance, (*start, *_zeros(shapes)), known)
    return totals, tape


def greeks_of(model: Model, selection: Selection, noise: Noise, tape: Tape) -> dict[str, Array]:
    """Each path's derivative of its cash, with the decisions on the tape held fixed.

    Sweeping back by hand keeps the tape to states and noise, and sums each parameter's slope path by path,
    which gives its standard error and needs no reduction inside the loop.
    """
    steps, paths = tape.cash.shape
    first_noise = model.process.draw(noise, 0)

    def derive(parameters: dict[str, Array]) -> tuple[Any, Any]:
        process, asset = selection.put(model, parameters)
        process = process.prepare()
        return eqx.partition(
            (process, asset, asset.moves().terms, (process.inputs(steps), asset.inputs(steps))), is_real
        )

    parameters = selection.pick(model)
    (*real, real_terms, real_inputs), (*rest, _, rest_inputs) = derive(parameters)
    table = model.asset.moves()
    real_state, _ = eqx.partition(jax.tree.map(lambda leaf: leaf[0], tape.state), is_real)

    def pull_step(state: Any, normals: Array, terms: Any, state_slopes: Any, inputs: Any) -> Any:
        state, other_state = eqx.partition(state, is_real)

        def step(modules: Any, state: Any, terms: Any, real_inputs: Any) -> tuple[Any, Array]:
            process, asset = eqx.combine(modules, rest)
            process_inputs, asset_inputs = eqx.combine(real_inputs, inputs[1])
            after, observation = process.step(eqx.combine(state, other_state), normals, process_inputs)
            return eqx.filter(after, is_real), outcome(asset, terms, materialise(observation), asset_inputs)["cash"]

        return jax.vjp(step, real, state, terms, inputs[0])[1]((state_slopes, jnp.ones(())))

    def back_one(carry: tuple[Any, Any], known: tuple) -> tuple[tuple[Any, Any], Any]:
        (sums, state_slopes), (state, normals, moves, inputs) = carry, known
        pull = over_paths(pull_step, False, False, False, False, True)
        slopes, state_slopes, *per_step = pull(state, normals, made_terms(table, moves), state_slopes, inputs)
        return (jax.tree.map(jnp.add, sums, slopes), state_slopes), per_step

    start = (_zeros(real, paths), _zeros(real_state))
    known = (tape.state, tape.noise, tape.moves, (real_inputs, rest_inputs))
    (sums, state_slopes), (term_slopes, input_slopes) = jax.lax.scan(back_one, start, known, reverse=True)
    term_slopes = eqx.filter(term_slopes, is_real)
    term_slopes = jax.tree.map(
        lambda slopes, column: _by_move(slopes, tape.moves, len(column)), term_slopes, real_terms
    )

    def pull_parameters(normals: Array, slopes: Any) -> dict[str, Array]:
        def start_of(parameters: dict[str, Array]) -> Any:
            derived, _ = derive(parameters)
            return derived, eqx.filter(eqx.combine(derived[0], rest[0]).init(normals), is_real)

        return jax.vjp(start_of, parameters)[1](slopes)[0]

    return over_paths(pull_parameters)(first_noise, ((*sums, term_slopes, input_slopes), state_slopes))


def _by_move(slopes: Float[Array, "*when path"], moves: Array, count: int) -> Float[Array, "move path"]:
    """Sum each path's slopes by the move that they belong to."""
    paths = moves.shape[-1]
    cells = (jnp.maximum(moves, 0) * paths + jnp.arange(paths, dtype=moves.dtype)).ravel()
    sums = jnp.zeros(count * paths).at[cells].add(slopes.ravel(), mode="promise_in_bounds", wrap_negative_indices=False)
    return sums.reshape(count, paths)


def _zeros(like: Any, *more_axes: int) -> Any:
    return jax.tree.map(lambda leaf: jnp.zeros((*leaf.shape, *more_axes), leaf.dtype), like)
