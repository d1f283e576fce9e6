"""Expectations of any function of a path, with their Greeks."""

from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import Any, Literal

import jax
import numpy as np

from jaxval._estimate import Estimate
from jaxval.engine._noise import Noise, Stream
from jaxval.engine._sampling import Sampling
from jaxval.engine._selection import Greeks, Selection, select
from jaxval.engine._stream import stream

# The named figures of one path, from a model (any pytree) and that path's noise.
Measure = Callable[[Any, Noise], dict[str, jax.Array]]


@dataclass(frozen=True)
class Expectation:
    """`greeks[figure][parameter]` has the figure's axes, then the parameter's. `samples` have paths last."""

    estimates: dict[str, Estimate]
    greeks: dict[str, dict[str, Estimate]]
    samples: dict[str, np.ndarray]


@dataclass(frozen=True)
class _MeasureKernel:
    measure: Measure
    selection: Selection
    of: tuple[str, ...]
    mode: str

    def __call__(self, model: Any, noise: Noise) -> dict[str, jax.Array]:
        def one(path: jax.Array) -> dict[str, jax.Array]:
            return self._figures(model, Noise(noise.key, path, noise.antithetic))

        return jax.vmap(one, out_axes=-1)(noise.path)

    def _figures(self, model: Any, noise: Noise) -> dict[str, jax.Array]:
        if not self.selection.names:
            return self.measure(model, noise)

        def differentiated(parameters: dict[str, jax.Array]) -> tuple[dict[str, jax.Array], dict[str, jax.Array]]:
            figures = self.measure(self.selection.put(model, parameters), noise)
            return {name: figures[name] for name in self.of}, figures

        jacobian = jax.jacfwd if self.mode == "forward" else jax.jacrev
        slopes, figures = jacobian(differentiated, has_aux=True)(self.selection.pick(model))
        return figures | {greek_key(of, name): slopes[of][name] for of in self.of for name in self.selection.names}


def greek_key(figure: str, parameter: str) -> str:
    return f"d {figure} / d {parameter}"


def expectation(
    measure: Measure,
    model: Any,
    sampling: Sampling,
    *,
    greeks: Greeks = False,
    of: Collection[str] = ("value",),
    mode: Literal["reverse", "forward"] = "reverse",
    keep: Collection[str] = (),
    cpu_chunk: int = 1024,
    family: Stream = Stream.VALUE,
) -> Expectation:
    """Average `measure(model, noise)` over paths, in chunks on every device.

    `measure` is compiled once for as long as it is the same function, so define it at module level and pass all
    numbers in `model`. `greeks` chooses parameters and `of` the figures to differentiate; forward mode suits long
    paths with few parameters. `keep` names the figures whose first paths are returned, for quantiles and pictures.
    """
    selection = select(model, greeks)
    of = tuple(of) if selection.names else ()
    kernel = _MeasureKernel(measure, selection, of, mode)
    streamed = stream(kernel, model, sampling, keep=keep, cpu_chunk=cpu_chunk, family=family)
    estimates = dict(streamed.estimates)
    slopes = {figure: {name: estimates.pop(greek_key(figure, name)) for name in selection.names} for figure in of}
    return Expectation(estimates, slopes, streamed.samples)
