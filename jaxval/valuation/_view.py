"""What one asset sees of a market, and a market's paths drawn once for several assets."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxval._fusion import materialise
from jaxval.engine._forward import over_paths
from jaxval.engine._noise import Noise
from jaxval.processes._process import Derived, NoiseSource, Process
from jaxval.processes._with_previous import WithPrevious

Observed = dict[str, Any]


@dataclass(frozen=True)
class View:
    """`names` pairs the asset's name for each series with the market's."""

    names: tuple[tuple[str, str], ...]
    # Whether the one series is observed by itself, and not in a dict.
    bare: bool = False
    # Whether the asset observes the pair (yesterday, today), and so takes a step more than there are days.
    paired: bool = False
    # Whether it observes that pair only to look back, and takes no further step.
    looks_back: bool = False

    @classmethod
    def of(cls, *names: str, bare: bool = False, paired: bool = False) -> "View":
        return cls(tuple((name, name) for name in names), bare, paired)

    def pick(self, observed: Observed) -> Any:
        seen = {own: observed[name] for own, name in self.names}
        return seen[self.names[0][0]] if self.bare else seen

    def process(self, market: Process) -> Process:
        return WithPrevious(Seen(market, self), self.paired) if self.paired or self.looks_back else Seen(market, self)

    def market(self, process: Any) -> Any:
        """The inverse of `process`."""
        return process.process.process if self.paired or self.looks_back else process.process

    def by_day(self, observed: Observed) -> Any:
        """What an asset with a step a day observes on these paths, which have the axes (day, ..., path)."""
        seen = self.pick(observed)
        if not self.looks_back:
            return seen
        return jax.tree.map(_a_day_later, seen), seen

    def paths(self, observed: Observed) -> Any:
        """What `process` would observe on these paths, which have the axes (day, ..., path)."""
        seen = self.by_day(observed)
        if not self.paired:
            return seen
        before = jax.tree.map(lambda days: np.concatenate([0 * days[:1], days]), seen)
        return before, jax.tree.map(lambda days: np.concatenate([days, days[-1:]]), seen)

    def days(self, observations: Any) -> Observed:
        """The inverse of `paths`."""
        seen = jax.tree.map(lambda steps: steps[:-1], observations[1]) if self.paired else observations
        seen = seen[1] if self.looks_back else seen
        return {name: seen if self.bare else seen[own] for own, name in self.names}

    def states(self, taped: Any) -> Any:
        """The market's states before each day and after the last, from those of `process`."""
        return (
            jax.tree.map(lambda steps: steps[:-1], taped[0]) if self.paired else taped[0] if self.looks_back else taped
        )


def _a_day_later(days: Any) -> Any:
    return (np if isinstance(days, np.ndarray) else jnp).concatenate([0 * days[:1], days[:-1]])


class Seen(Derived):
    view: View = eqx.field(static=True)

    def step(self, state: Any, noise: Float[Array, " noise"], inputs: Any) -> tuple[Any, Any]:
        state, observed = self.process.step(state, noise, inputs)
        return state, self.view.pick(observed)


class Draw(NamedTuple):
    """A step of a chunk of paths: the noise that drove it, the state that it reached and what was observed."""

    noise: Any
    state: Any
    observed: Any


class Replayed(Derived):
    """Steps through draws that were made once. Its states are those of `process`, so Greeks can sweep back on them."""

    first: Draw
    later: Draw

    @classmethod
    def of(cls, process: Process, noise: Noise, steps: int) -> "Replayed":
        prepared = process.prepare()

        def advance(state: Any, today: tuple[Array, Any]) -> tuple[Any, Draw]:
            step, inputs = today
            normals = prepared.draw(noise, step + 1)
            state, observed = over_paths(prepared.step, False, False, True)(state, normals, inputs)
            return state, Draw(normals, state, materialise(observed))

        normals = prepared.draw(noise, 0)
        state = over_paths(prepared.init)(normals)
        _, later = jax.lax.scan(advance, state, (jnp.arange(steps), prepared.inputs(steps)))
        return cls(process, Draw(normals, state, jax.tree.map(lambda days: days[0], later.observed)), later)

    def draw(self, source: NoiseSource, number: ArrayLike) -> Any:
        if isinstance(number, int) and number == 0:
            return self.first
        return jax.tree.map(lambda days: jax.lax.dynamic_index_in_dim(days, number - 1, keepdims=False), self.later)

    def init(self, noise: Any) -> Any:
        return noise.state

    def step(self, state: Any, noise: Any, inputs: Any) -> tuple[Any, Any]:
        return noise.state, noise.observed

    def innovations(self, state: Any, noise: Any, inputs: Any) -> Float[Array, " innovation"]:
        return self.process.innovations(state, noise.noise, inputs)
