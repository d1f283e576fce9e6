"""Paths that a user supplies, made ready for `value`."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np

from jaxval._errors import InputError
from jaxval._types import Inputs, Observation, PyTree, State
from jaxval.engine._sampling import Sampling
from jaxval.engine._training import FIT_PATHS
from jaxval.processes._process import Derived
from jaxval.processes._recorded import Recorded


class Moved(Derived):
    """Supplied paths times `scale`, plus `shift`. Both are neutral, and are there to be differentiated."""

    shift: PyTree
    scale: PyTree

    @classmethod
    def of(cls, paths: Recorded, steps: int) -> "Moved":
        shift = [np.zeros((steps, *shape)) for shape in paths.shapes]
        scale = [np.ones(shape) for shape in paths.shapes]
        return cls(paths, *(jax.tree.unflatten(paths.layout, leaves) for leaves in (shift, scale)))

    def inputs(self, steps: int) -> tuple[Inputs, PyTree]:
        return self.process.inputs(steps), jax.tree.map(jnp.asarray, self.shift)

    def step(self, state: State, noise: jax.Array, inputs: tuple[Inputs, PyTree]) -> tuple[State, Observation]:
        process_inputs, shifts = inputs
        state, observation = self.process.step(state, noise, process_inputs)
        return state, jax.tree.map(lambda seen, scale, shift: seen * scale + shift, observation, self.scale, shifts)


def with_price_greeks(model: PyTree) -> dict[str, PyTree]:
    return {"asset": model.asset, "process": {"shift": model.process.shift, "scale": model.process.scale}}


def resampled(paths: Recorded, sampling: Sampling) -> Recorded:
    """The bootstrap stands in for other paths, of which there are none."""
    chosen = np.random.default_rng(sampling.seed).integers(paths.paths, size=paths.paths)
    return dataclasses.replace(paths, numbers=paths.numbers[..., chosen])


def split_recorded(paths: Recorded, fit_paths: int | None, sampling: Sampling) -> tuple[Recorded, Recorded, Sampling]:
    """Paths to fit on, paths to value on, and the sampling that runs through the latter."""
    if sampling.antithetic:
        raise InputError("Supplied paths cannot be mirrored: switch antithetic off.")
    training, others = paths.split(fit_paths or min(paths.paths // 2, FIT_PATHS))
    return training, others, dataclasses.replace(sampling, paths=others.paths)
