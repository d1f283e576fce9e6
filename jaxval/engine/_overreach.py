"""Finds indices beyond the end of an array. JAX reads the last entry in their place, and says nothing."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.extend.core import Jaxpr, JaxprEqn, Literal
from jaxtyping import Array, Bool, Int

from jaxval._parameters import Numbers
from jaxval._types import PyTree

_READS = ("gather", "dynamic_slice")
_CALLS = ("jit", "pjit")


class Overreach(NamedTuple):
    """Whether a read beyond an array changed a result; and of the first such read, the index and the array's length."""

    matters: Bool[Array, ""]
    index_read: Int[Array, ""]
    length: Int[Array, ""]


def overreach(function: Callable, *arguments: PyTree) -> tuple[PyTree, Overreach]:
    """The function's result, and what it owes to such reads. One whose value is then discarded is harmless."""
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
    leaves = jax.tree.leaves(arguments)
    plain = _evaluated(closed.jaxpr, closed.consts, leaves, None)
    reads: list[Overreach] = []
    spoilt = _evaluated(closed.jaxpr, closed.consts, leaves, reads)
    first = Overreach(jnp.array(False), jnp.int32(0), jnp.int32(0))
    for read in reversed(reads):
        first = jax.tree.map(lambda new, old, read=read: jnp.where(read.matters, new, old), read, first)
    changed = [~jnp.isclose(_as_real(a), _as_real(b), equal_nan=True).all() for a, b in zip(plain, spoilt, strict=True)]
    matters = first.matters & jnp.any(jnp.array(changed, bool))
    return jax.tree.unflatten(jax.tree.structure(shapes), plain), first._replace(matters=matters)


def _as_real(value: Numbers) -> Array:
    return jnp.asarray(value).astype(float)


def _evaluated(jaxpr: Jaxpr, constants: PyTree, arguments: PyTree, reads: list[Overreach] | None) -> list[Any]:
    """Given `reads`, note in it each read that may be out of range, and spoil its value if it is."""
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *arguments], strict=True))

    def value_of(variable: Any) -> Numbers:
        return variable.val if isinstance(variable, Literal) else values[variable]

    for equation in jaxpr.eqns:
        operands, primitive = [value_of(variable) for variable in equation.invars], equation.primitive
        if primitive.name in _CALLS:
            inner = equation.params["jaxpr"]
            results = _evaluated(inner.jaxpr, inner.consts, operands, reads)
        else:
            alone = Jaxpr([], _variables(equation.invars), equation.outvars, [equation], debug_info=jaxpr.debug_info)
            results = jax.core.eval_jaxpr(alone, [], *map(value_of, alone.invars))
        if reads is not None and primitive.name in _READS and (read := _read(equation, operands)):
            reads.append(read[0])
            results = [jnp.where(read[1], _spoilt(results[0]), results[0])]
        values |= zip(equation.outvars, results, strict=True)
    return [value_of(variable) for variable in jaxpr.outvars]


def _variables(atoms: list) -> list:
    return list({id(atom): atom for atom in atoms if not isinstance(atom, Literal)}.values())


def _read(equation: JaxprEqn, operands: list) -> tuple[Overreach, Array] | None:
    """The worst index of this read, and which entries of its result lie beyond the array."""
    shape, sizes = jnp.shape(operands[0]), equation.params["slice_sizes"]
    if equation.primitive.name == "dynamic_slice":
        # `array.at[index].get(mode="clip")` and `array[index]` differ only in where they were called from.
        frames = getattr(equation.source_info.traceback, "frames", [])
        if any(frame.function_name.rpartition(".")[2] == "get" and "jax" in frame.file_name for frame in frames):
            return None
        axes, starts = range(len(shape)), jnp.stack([jnp.asarray(start, jnp.int32) for start in operands[1:]])
    elif equation.params["mode"] == jax.lax.GatherScatterMode.PROMISE_IN_BOUNDS:
        axes, starts = equation.params["dimension_numbers"].start_index_map, jnp.asarray(operands[1], jnp.int32)
    else:
        # The caller has said what is to happen.
        return None
    if not starts.size:
        return None
    lengths = jnp.broadcast_to(jnp.array([shape[axis] for axis in axes], jnp.int32), starts.shape)
    # A longer window that slides back into range is a documented use of `dynamic_slice`.
    beyond = ((starts < 0) | (starts >= lengths)) & jnp.array([sizes[axis] == 1 for axis in axes])
    worst = beyond.ravel().argmax()
    entries = beyond.any(axis=-1)
    if equation.primitive.name == "gather":
        entries = jnp.expand_dims(entries, equation.params["dimension_numbers"].offset_dims)
    return Overreach(beyond.any(), starts.ravel()[worst], lengths.ravel()[worst]), entries


def _spoilt(value: Array) -> Array:
    return jnp.full_like(value, jnp.nan) if jnp.issubdtype(value.dtype, jnp.inexact) else ~value


def reads_by_index(function: Callable, *arguments: PyTree) -> bool:
    """Whether there is anything to look for. An index that is known and in range is a plain slice."""

    def reads(jaxpr: Jaxpr) -> bool:
        calls = [equation.params["jaxpr"].jaxpr for equation in jaxpr.eqns if equation.primitive.name in _CALLS]
        return any(equation.primitive.name in _READS for equation in jaxpr.eqns) or any(map(reads, calls))

    return reads(jax.make_jaxpr(function)(*arguments).jaxpr)


def stretches_first_argument(function: Callable, *arguments: PyTree) -> bool:
    """Whether a vector of one number, given first, is broadcast over a longer one without being indexed."""
    jaxpr = jax.make_jaxpr(function)(*arguments).jaxpr
    copies = {id(jaxpr.invars[0])}
    for equation in jaxpr.eqns:
        if equation.primitive.name in ("add", "sub", "mul", "div") and copies & set(map(id, equation.invars)):
            (result,) = equation.outvars
            if result.aval.shape != (1,):  # type: ignore[attr-defined]
                return True
            copies.add(id(result))
    return False
