"""One chunk of paths stepped forward under a policy, and the reverse sweep that gives each path's Greeks."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxval._fusion import dot, materialise
from jaxval._parameters import Numbers
from jaxval._precision import is_real
from jaxval._types import Inputs, Keywords, Observation, PyTree, State, Terms
from jaxval.engine._asset import Asset
from jaxval.engine._backup import Moves, Position, Stage, blank_observation
from jaxval.engine._noise import Noise
from jaxval.engine._policy import Policy
from jaxval.engine._programme import programme_of
from jaxval.engine._selection import Selection
from jaxval.engine._stock import Stock
from jaxval.processes._process import Process

CONTROL = "control variate"
# Controls are halved where the asset's typical size has grown this many times. Far out, caps bind and the fit misleads.
_GROWTH_THAT_HALVES = 6


class Model(NamedTuple):
    process: Process
    asset: Asset


class Tape(NamedTuple):
    """What each step saw and did. XLA drops whatever its caller does not use."""

    # The process's state before each step, and after the last.
    state: State
    noise: Float[Array, "step noise path"]
    observation: Observation
    # Where the asset stood before each step: a state's number, or a stock's `Holding`.
    asset_state: Position
    moves: Moves
    cash: Float[Array, "step path"]
    exposures: list[Float[Array, "step path"]] | None = None
    innovations: Float[Array, "step innovation path"] | None = None


def over_paths(function: Callable, *shared: bool) -> Callable:
    """`vmap` with paths last in the results, and in every argument but those marked as shared."""
    return jax.vmap(function, in_axes=tuple(None if is_shared else -1 for is_shared in shared) or -1, out_axes=-1)


def run_policy(
    model: Model, policy: Policy, noise: Noise, coefficients: Float[Array, "step exposure innovation"] | None = None
) -> tuple[dict[str, Float[Array, " path"]], Tape]:
    """Each path's total cash and reported quantities, and the tape. `coefficients` add a control variate's total."""
    process, asset = model.process.prepare(), model.asset
    programme = programme_of(asset)

    def exposures_to(observation: Observation, opening_size: Array, inputs: Inputs) -> list[Array]:
        reach = _GROWTH_THAT_HALVES * opening_size
        damping = materialise(reach / (reach + asset.typical_size(observation, inputs)))
        return [damping * exposure for exposure in asset.exposures(observation, inputs)]

    def size_after(state: State, normals: Array, process_inputs: Inputs, stage: Stage) -> Array:
        observation = process.step(state, normals, process_inputs)[1]
        return jnp.asarray(asset.typical_size(observation, programme.inputs_of(stage)), float)

    def advance(carry: tuple, scanned: tuple) -> tuple[tuple, Tape]:
        state, position, states, totals, exposures = carry
        step, process_inputs, stage, fitted, step_coefficients = scanned
        normals, inputs = process.draw(noise, step + 1), programme.inputs_of(stage)
        after, observation = over_paths(process.step, False, False, True)(state, normals, process_inputs)
        observation = materialise(observation)
        continuation = fitted.continuation(asset, observation, inputs)
        moved, moves, stuck = programme.decide(observation, stage, position, continuation)
        figures = materialise(programme.outcomes(moves, observation, stage))
        if stuck is not None:
            figures["cash"] = jnp.where(stuck, -jnp.inf, figures["cash"])
        tape = Tape(None, normals, observation, position, moves, figures["cash"])
        if step_coefficients is not None:
            innovations = over_paths(process.innovations, False, False, True)(state, normals, process_inputs)
            tape = tape._replace(exposures=exposures, innovations=innovations)
            rows = materialise(list(innovations))
            weighted = [dot(row, rows) for row in step_coefficients]
            figures[CONTROL] = dot(exposures or [], weighted) + jnp.zeros(noise.path.shape)
            exposures = over_paths(exposures_to, False, False, True)(observation, opening_size, inputs)
            exposures += fitted.exposures(asset, observation, inputs, programme.nearest_state(stage, moved))
        totals = figures if totals is None else jax.tree.map(jnp.add, totals, figures)
        return (after, moved, _written(states, step + 1, after), totals, exposures), tape

    first, process_inputs = over_paths(process.init)(process.draw(noise, 0)), process.inputs(policy.steps)

    def first_observation() -> Observation:
        step = over_paths(process.step, False, False, True)
        return jax.tree.map(lambda leaf: leaf[None], step(first, process.draw(noise, 1), _row(process_inputs, 0))[1])

    blank = blank_observation(jax.eval_shape(first_observation)) if isinstance(asset, Stock) else None
    stages = programme.stages(policy.steps, blank)
    scanned = (jnp.arange(policy.steps), process_inputs, stages, policy, coefficients)
    if coefficients is not None:
        opening = (first, process.draw(noise, 1), *_row((process_inputs, stages), 0))
        opening_size = over_paths(size_after, False, False, True, True)(*opening)
    # Taping each new state, where `scan` would tape the old one, spares a copy of every state at every step.
    states = jax.tree.map(lambda leaf: jax.lax.empty((policy.steps + 1, *leaf.shape), leaf.dtype), first)
    start = (first, programme.opening(stages, len(noise.path)), _written(states, 0, first))
    (*_, totals, exposures), _ = jax.eval_shape(advance, (*start, None, None), _row(scanned, 0))
    (_, _, states, totals, _), tape = jax.lax.scan(
        advance, (*start, *_zeros((totals, exposures))), scanned, unroll=_unrolled()
    )
    return totals, tape._replace(state=states)


def greeks_of(model: Model, selection: Selection, noise: Noise, tape: Tape) -> dict[str, Array]:
    """Each path's derivative of its cash, with the decisions on the tape held fixed.

    Sweeping back by hand keeps the tape to states and noise, and sums each parameter's slope path by path,
    which gives its standard error and needs no reduction inside the loop. Summing in blocks of paths is no faster.
    """
    steps, paths = tape.cash.shape
    first_noise = model.process.draw(noise, 0)

    def derive(parameters: dict[str, Array]) -> tuple[PyTree, PyTree]:
        process, asset = selection.put(model, parameters)
        process, own = process.prepare(), programme_of(asset)
        inputs = process.inputs(steps), own.stages(steps, blank_observation(tape.observation))
        return eqx.partition((process, asset, own.terms, inputs), is_real)

    parameters = selection.pick(model)
    (*real, real_terms, real_inputs), (*rest, _, rest_inputs) = derive(parameters)
    programme = programme_of(model.asset)
    real_state, _ = eqx.partition(_row(tape.state, 0), is_real)

    def pull_step(state: State, normals: Array, terms: Terms, state_slopes: State, inputs: Inputs) -> tuple:
        state, other_state = eqx.partition(state, is_real)
        real_inputs, other_inputs = inputs

        def step(modules: PyTree, state: State, terms: Terms, real_inputs: Inputs) -> tuple[State, Array]:
            process, asset = eqx.combine(modules, rest)
            process_inputs, stage = eqx.combine(real_inputs, other_inputs)
            after, observation = process.step(eqx.combine(state, other_state), normals, process_inputs)
            earning = dataclasses.replace(programme, asset=asset)
            return eqx.filter(after, is_real), earning.outcome(terms, materialise(observation), stage)["cash"]

        return jax.vjp(step, real, state, terms, real_inputs)[1]((state_slopes, jnp.ones(())))

    def back_one(carry: tuple, scanned: tuple) -> tuple[tuple, PyTree]:
        (sums, term_sums, state_slopes), (step, normals, moves, inputs) = carry, scanned
        pull = over_paths(pull_step, False, False, False, False, True)
        slopes, state_slopes, term_slopes, input_slopes = pull(
            _row(tape.state, step), normals, programme.terms_of(moves), state_slopes, inputs
        )
        if programme.terms is not None:
            add = functools.partial(_add_by_move, moves)
            term_sums = jax.tree.map(add, term_sums, eqx.filter(term_slopes, is_real))
        return (jax.tree.map(jnp.add, sums, slopes), term_sums, state_slopes), input_slopes

    start = (_zeros(real, paths), jax.tree.map(jnp.ravel, _zeros(real_terms, paths)), _zeros(real_state))
    scanned = (jnp.arange(steps), tape.noise, tape.moves, (real_inputs, rest_inputs))
    (sums, term_sums, state_slopes), input_slopes = jax.lax.scan(back_one, start, scanned, reverse=True)
    term_slopes = jax.tree.map(lambda leaf: leaf.reshape(-1, paths), term_sums)

    def pull_parameters(normals: Array, slopes: PyTree) -> dict[str, Array]:
        def start_of(parameters: dict[str, Array]) -> tuple[PyTree, State]:
            derived, _ = derive(parameters)
            return derived, eqx.filter(eqx.combine(derived[0], rest[0]).init(normals), is_real)

        return jax.vjp(start_of, parameters)[1](slopes)[0]

    return over_paths(pull_parameters)(first_noise, ((*sums, term_slopes, input_slopes), state_slopes))


def _unrolled() -> int:
    """On a GPU each copy of a state between steps is a launch, and steps written side by side need none."""
    return 1 if jax.default_backend() == "cpu" else 3


def _add_by_move(moves: Array, sums: Float[Array, " move*path"], slopes: Float[Array, "*period path"]) -> Array:
    """Add each path's slopes to the cells of the moves that it made. A flat index scatters fastest."""
    paths = moves.shape[-1]
    cells = materialise(jnp.maximum(moves, 0) * paths + jnp.arange(paths, dtype=moves.dtype))
    options: Keywords = {"mode": "promise_in_bounds", "wrap_negative_indices": False}
    return sums.at[cells].add(materialise(slopes), unique_indices=moves.ndim == 1, **options)


def _row(tree: PyTree, row: Numbers) -> PyTree:
    read = functools.partial(jax.lax.dynamic_index_in_dim, index=row, keepdims=False, allow_negative_indices=False)
    return jax.tree.map(read, tree)


def _written(tree: PyTree, row: Numbers, values: PyTree) -> PyTree:
    def write(leaf: Array, value: Array) -> Array:
        return jax.lax.dynamic_update_index_in_dim(leaf, value, row, 0, allow_negative_indices=False)

    return jax.tree.map(write, tree, values)


def _zeros(like: PyTree, *more_axes: int) -> PyTree:
    return jax.tree.map(
        lambda leaf: jnp.zeros((*leaf.shape, *more_axes), jax.dtypes.canonicalize_dtype(leaf.dtype)), like
    )
