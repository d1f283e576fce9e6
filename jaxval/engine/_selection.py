"""Which parameters of a model to differentiate, and under what names."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import jax

from jaxval._errors import InputError
from jaxval._precision import is_real

# True for every real leaf, or a function that picks leaves or subtrees from the model and names them.
Greeks = bool | Callable[..., Mapping[str, Any]]


@dataclass(frozen=True)
class Selection:
    """Named positions among a model's leaves. Unlike the function that chose them, it can key a compilation."""

    names: tuple[str, ...] = ()
    positions: tuple[int, ...] = ()

    def pick(self, model: Any) -> dict[str, Any]:
        leaves = jax.tree.leaves(model)
        return {name: leaves[position] for name, position in zip(self.names, self.positions, strict=True)}

    def put(self, model: Any, parameters: Mapping[str, Any]) -> Any:
        leaves, structure = jax.tree.flatten(model)
        for name, position in zip(self.names, self.positions, strict=True):
            leaves[position] = parameters[name]
        return jax.tree.unflatten(structure, leaves)


def select(model: Any, greeks: Greeks) -> Selection:
    if greeks is False:
        return Selection()
    leaves, structure = jax.tree.flatten(model)
    numbered = jax.tree.unflatten(structure, range(len(leaves)))
    picked = numbered if greeks is True else greeks(numbered)
    for name, part in picked.items() if greeks is not True else ():
        if isinstance(part, int) and not is_real(leaves[part]):
            raise InputError(f"{name} cannot be differentiated: write it as a real number, 36.0 for 36.")
    named = {
        jax.tree_util.keystr(path, simple=True, separator="."): position
        for path, position in jax.tree.leaves_with_path(picked)
        if is_real(leaves[position])
    }
    return Selection(tuple(named), tuple(named.values()))
