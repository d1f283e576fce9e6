"""Laws of a vector of shocks. Each is a normal mean-variance mixture, so one sampler serves all."""

import abc
from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxval._fusion import Matrix, Vector, dot, materialise

_SCORES = np.linspace(-7, 7, 281)
_SCORE_WEIGHTS = np.exp(-(_SCORES**2) / 2) / np.exp(-(_SCORES**2) / 2).sum()


class Sampler(eqx.Module):
    """Turns standard normal numbers into shocks."""

    @property
    @abc.abstractmethod
    def dimension(self) -> int: ...

    @property
    def noise_size(self) -> int:
        return self.dimension + 1

    @abc.abstractmethod
    def sample(self, noise: Float[Array, " noise"]) -> Vector: ...

    @abc.abstractmethod
    def moments(self) -> tuple[Vector, Matrix]:
        """The mean and the covariance of what `sample` draws."""

    def prepare(self) -> "Sampler":
        return self


class Shocks(Sampler):
    """A law with a density. `prepare` derives its sampler, which a simulation does once."""

    @abc.abstractmethod
    def log_density(self, shocks: Float[Array, "*batch dimension"]) -> Float[Array, " *batch"]: ...

    @abc.abstractmethod
    def prepare(self) -> Sampler: ...

    def sample(self, noise: Float[Array, " noise"]) -> Vector:
        return self.prepare().sample(noise)

    def moments(self) -> tuple[Vector, Matrix]:
        return self.prepare().moments()


class Gaussian(Shocks):
    """Independent standard normal shocks."""

    size: int = eqx.field(static=True, default=3)

    @property
    def dimension(self) -> int:
        return self.size

    @property
    def noise_size(self) -> int:
        return self.size

    def log_density(self, shocks: Float[Array, "*batch dimension"]) -> Float[Array, " *batch"]:
        return -(jnp.sum(shocks**2, axis=-1) + self.size * np.log(2 * np.pi)) / 2

    def prepare(self) -> "Gaussian":
        return self

    def sample(self, noise: Float[Array, " noise"]) -> Vector:
        return tuple(noise[i] for i in range(self.size))

    def moments(self) -> tuple[Vector, Matrix]:
        return (0.0,) * self.size, np.eye(self.size).tolist()


class NormalMixture(Sampler):
    """location + W skew + sqrt(W) factor Y, for a standard normal vector Y and a positive W."""

    location: Vector
    skew: Vector
    factor: Matrix
    # From a standard normal score to sqrt(W).
    root_mixing: Callable[[Array], Array]

    @property
    def dimension(self) -> int:
        return len(self.location)

    def sample(self, noise: Float[Array, " noise"]) -> Vector:
        normals = [noise[i] for i in range(self.dimension)]
        root = materialise(self.root_mixing(noise[self.dimension]))
        parts = zip(self.location, self.skew, self.factor, strict=True)
        return materialise(tuple(at + root * (root * skew + dot(row, normals)) for at, skew, row in parts))

    def moments(self) -> tuple[Vector, Matrix]:
        # By quadrature over the sampler itself: a control variate needs the moments of what is really drawn.
        mixing = self.root_mixing(jnp.asarray(_SCORES)) ** 2
        mean = jnp.sum(mixing * _SCORE_WEIGHTS)
        variance = jnp.sum((mixing - mean) ** 2 * _SCORE_WEIGHTS)
        parts = list(zip(self.skew, self.factor, strict=True))
        covariance = [[variance * a * b + mean * dot(row, other) for b, other in parts] for a, row in parts]
        return tuple(at + mean * skew for at, skew in zip(self.location, self.skew, strict=True)), covariance
