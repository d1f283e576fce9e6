"""How much a policy leaves on the table: perfect foresight, and the dual bound of Brown, Smith and Sun (2010).

The dual lets each path see its future, and charges for it: on entering a step in a state, the path pays that state's
estimated value less the mean of the same estimate over fresh draws of the step. Those draws come from the process
itself, not from a regression, so the charge has a mean of exactly zero. A poor estimate loosens the bound; it cannot
break it.
"""

import dataclasses
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from jaxval._errors import InputError
from jaxval._estimate import Estimate
from jaxval.engine._asset import Asset, take
from jaxval.engine._forward import Model, over_paths, run_policy
from jaxval.engine._noise import Noise, Stream
from jaxval.engine._policy import Policy
from jaxval.engine._programme import Backup, back_up
from jaxval.engine._sampling import Sampling
from jaxval.engine._stream import stream

_COLUMNS_IN_CACHE = 1024


@dataclass(frozen=True)
class Bounds:
    """The effort spent on the bounds: `paths`, each with `nested` draws a step. With none, only foresight is found."""

    paths: int = 512
    nested: int = 16

    def __post_init__(self) -> None:
        if self.paths < 2 or self.nested < 0 or self.nested % 2 or self.paths * self.nested >= 2**32:
            raise InputError(f"Bounds need at least 2 paths and an even number of nested draws, but got {self}.")


class Relaxation(NamedTuple):
    """The problem to bound, with estimates of its values. It may allow more moves than the asset that is valued.

    `states` gives its number for each state of the valued asset, if the two differ.
    """

    asset: Asset
    policy: Policy
    states: Int[Array, " state"] | None = None


class Gaps(NamedTuple):
    """By how much each bound exceeds the policy's value. A gap varies far less between paths than a value does."""

    foresight: Estimate
    dual: Estimate | None


def measure_gaps(model: Model, policy: Policy, relaxation: Relaxation, sampling: Sampling, bounds: Bounds) -> Gaps:
    own = dataclasses.replace(sampling, paths=bounds.paths, antithetic=False, chunk=None)
    chunk = max(2, 1 << (_COLUMNS_IN_CACHE // (bounds.nested + 1)).bit_length())
    arguments = (model, policy, relaxation, bounds.nested)
    gaps = stream(path_gaps, arguments, own, cpu_chunk=chunk, family=Stream.BOUNDS, task="Bounding the value").estimates
    return Gaps(gaps["foresight"], gaps.get("dual"))


def path_gaps(arguments: tuple[Model, Policy, Relaxation, int], noise: Noise) -> dict[str, Array]:
    model, policy, (asset, estimates, states), nested = arguments
    totals, tape = run_policy(model, policy, noise)
    process, table, (paths,) = model.process.prepare(), asset.moves(), noise.path.shape
    branches = (noise.path * nested + jnp.arange(nested, dtype=jnp.uint32)[:, None]).ravel()
    branch_noise = Noise(noise.key.at[1].set(Stream.NESTED), branches, antithetic=True)

    def foresee(best: Array, known: tuple) -> tuple[Array, None]:
        return back_up(asset, table, known[0], known[1], Backup(best)).values, None

    def foresee_and_charge(carry: tuple[Array, Array], known: tuple) -> tuple[tuple[Array, Array], Array]:
        observation, inputs, step, state, process_inputs, position, fitted = known
        state = _side_by_side([state] * nested)
        _, drawn = over_paths(process.step, False, False, True)(
            state, process.draw(branch_noise, step + 1), process_inputs
        )
        # One backup serves all: the two bounds, then the estimate on the path itself and on each fresh draw.
        seen = _side_by_side([observation, drawn])
        after = _side_by_side([*carry, fitted.continuation(asset, seen, inputs)])
        before = back_up(asset, table, _side_by_side([observation, observation, seen]), inputs, Backup(after)).values
        foresight, dual, own, *_ = parts = jnp.moveaxis(before.reshape(table.states, nested + 3, paths), 1, 0)
        charges = own - parts[3:].mean(axis=0)
        charges -= charges[0]
        paid = jnp.take_along_axis(charges, (position if states is None else take(states, position))[None], axis=0)
        return (foresight, dual - charges), paid[0]

    def gap(bound: Array, earned: Array) -> Array:
        # The policy's own schedule is among those searched, so anything below zero by rounding alone is zero.
        rounding = 100 * jnp.finfo(earned.dtype).eps * jnp.abs(tape.cash).sum(axis=0)
        return jnp.where(bound > earned - rounding, jnp.maximum(bound - earned, 0), bound - earned)

    nothing = jnp.zeros((table.states, paths))
    known: Any = (tape.observation, asset.inputs(policy.steps))
    if not nested:
        return {"foresight": gap(jax.lax.scan(foresee, nothing, known, reverse=True)[0][0], totals["cash"])}
    starts = jax.tree.map(lambda leaf: leaf[:-1], tape.state)
    known += (jnp.arange(policy.steps), starts, process.inputs(policy.steps), tape.asset_state, estimates)
    (foresight, dual), paid = jax.lax.scan(foresee_and_charge, (nothing, nothing), known, reverse=True)
    return {"foresight": gap(foresight[0], totals["cash"]), "dual": gap(dual[0], totals["cash"] - paid.sum(axis=0))}


def _side_by_side(trees: list[Any]) -> Any:
    return jax.tree.map(lambda *leaves: jnp.concatenate(leaves, axis=-1), *trees)
