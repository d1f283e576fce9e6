"""Cointegrated daily prices: the gas-plant thesis's Eq. 7, with the caps that keep its mean finite."""

import datetime
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxval._fusion import Matrix, Vector, dot, materialise, scalars
from jaxval._parameters import Numbers, parameter, require, require_shape
from jaxval.distributions._shocks import Sampler
from jaxval.processes._process import Process
from jaxval.processes._seasonality import fourier_terms, weekday_terms
from jaxval.processes.vecm._volatility import Volatility

# The limit of the European day-ahead auction, in EUR/MWh.
PRICE_CAP = 4000.0
EPOCH = datetime.date(1970, 1, 1)


class VecmState(NamedTuple):
    level: Vector
    changes: Matrix
    volatility: Any


class Vecm(Process):
    """One step a day from `start`; the observation maps each of `names` to its price.

    With x = log(price + displacement) - seasonal terms, a day's change in x is
    alpha' (beta x - equilibrium) + short_run[i] @ (the change i + 1 days ago) + weekday effect + residual.
    `alpha` and `beta` have a row a relation; for one relation they may be plain vectors.
    """

    # The prices on the day before `start`.
    spot: Float[Numbers, " price"] = parameter()
    alpha: Float[Numbers, "*relation price"] = parameter()
    beta: Float[Numbers, "*relation price"] = parameter()
    equilibrium: Float[Numbers, " *relation"] = parameter()
    short_run: Float[Numbers, "lag price price"] = parameter()
    # mypy takes `parameter()` above for a default.
    volatility: Volatility  # type: ignore[misc]
    shocks: Sampler  # type: ignore[misc]
    # The changes of x up to the spot day, latest first; zero when left out.
    changes: Float[Numbers, "lag price"] | None = parameter(default=None)
    # Periods in days, and for each price a sine and a cosine coefficient a period.
    seasonality: tuple[float, ...] = eqx.field(static=True, default=(), converter=tuple)
    seasonal: Float[Numbers, "price term"] | None = parameter(default=None)
    # For each price, what is added to its change on each day of the week, Monday first.
    weekday_effects: Float[Numbers, "price 7"] | None = parameter(default=None)
    displacement: Float[Numbers, " price"] | None = parameter(default=None)
    # Caps the quoted price, not the state.
    price_cap: Float[Numbers, ""] = parameter(default=PRICE_CAP)
    start: datetime.date = eqx.field(static=True, default=EPOCH)
    # The day on which every sine of the seasonal terms is zero.
    seasonal_origin: datetime.date = eqx.field(static=True, default=EPOCH)
    names: tuple[str, ...] = eqx.field(static=True, default=("power", "gas", "carbon"), converter=tuple)

    def __check_init__(self) -> None:
        size, lags = len(self.names), len(self.short_run)
        relations = self.alpha.shape[:-1]
        shapes = {"spot": (size,), "displacement": (size,), "weekday_effects": (size, 7)}
        shapes |= {"seasonal": (size, 2 * len(self.seasonality))}
        if self.alpha.size or self.beta.size:
            shapes |= {"alpha": (*relations, size), "beta": (*relations, size), "equilibrium": relations}
        if lags:
            shapes |= {"short_run": (lags, size, size), "changes": (lags, size)}
        for name, shape in shapes.items():
            if getattr(self, name) is not None:
                require_shape(name, getattr(self, name), shape)
        require(self.shocks.dimension == len(self.volatility.variances(self.volatility.init())) == size,
                f"The volatility and the shocks must each describe {size} prices.")  # fmt: skip
        require(self.seasonal is not None or not self.seasonality, "seasonality needs its coefficients, `seasonal`.")
        require(self.spot + self._displacement() > 0, "spot must be positive, or have a displacement that makes it so.")
        require(self.price_cap > self.spot, "price_cap must be above the spot prices.")

    @property
    def noise_size(self) -> int:
        return self.shocks.noise_size

    def init(self, noise: Float[Array, " noise"]) -> VecmState:
        level = jnp.log(self.spot + self._displacement())
        if self.seasonality:
            level -= jnp.concatenate(self._season(np.array([-1])))
        lags = len(self.short_run)
        changes = jnp.zeros((lags, len(self.names))) if self.changes is None or not lags else self.changes
        return VecmState(scalars(level), scalars(changes), self.volatility.init())

    def inputs(self, steps: int) -> dict[str, Vector]:
        days = np.arange(steps)
        known: dict[str, Vector] = {}
        if self.seasonality:
            known["season"] = self._season(days)
        if self.weekday_effects is not None:
            weekdays = jnp.asarray(weekday_terms((self.start - EPOCH).days + days))
            known["weekday"] = tuple(weekdays @ row for row in self.weekday_effects)
        return known

    def step(
        self, state: VecmState, noise: Float[Array, " noise"], inputs: dict[str, Vector]
    ) -> tuple[VecmState, dict[str, Array]]:
        residual = materialise(self.volatility.residual(state.volatility, self.shocks.sample(noise)))
        return self.advance(state, residual, self.volatility.update(state.volatility, residual), inputs)

    def advance(
        self, state: VecmState, residual: Vector, volatility: Any, inputs: dict[str, Vector]
    ) -> tuple[VecmState, dict[str, Array]]:
        """The step that `residual` brings about, ending in the state `volatility`."""
        alpha, beta, equilibrium = self._relations()
        gaps = materialise([dot(row, state.level) - at for row, at in zip(beta, equilibrium, strict=True)])
        change = []
        for i, shock in enumerate(residual):
            drift = dot([row[i] for row in alpha], gaps) + (inputs["weekday"][i] if "weekday" in inputs else 0.0)
            memory = sum(dot(matrix[i], past) for matrix, past in zip(self.short_run, state.changes, strict=True))
            change.append(materialise(drift + memory + shock))
        level = materialise(tuple(x + move for x, move in zip(state.level, change, strict=True)))
        changes = (tuple(change), *state.changes)[:-1]
        after = VecmState(level, changes, volatility)
        return after, {name: self._quote(i, level[i], inputs) for i, name in enumerate(self.names)}

    def prepare(self) -> "Vecm":
        displacement = None if self.displacement is None else scalars(self.displacement)
        unrolled = (*self._relations(), scalars(self.short_run), displacement)
        return eqx.tree_at(
            lambda m: (m.alpha, m.beta, m.equilibrium, m.short_run, m.displacement, m.volatility, m.shocks),
            self,
            (*unrolled, self.volatility.prepare(), self.shocks.prepare()),
            is_leaf=lambda leaf: leaf is None,
        )

    def innovations(self, state: VecmState, noise: Float[Array, " noise"], inputs: Any) -> Float[Array, " innovation"]:
        """Each residual less its mean, and each one's square less its variance, over a standard deviation."""
        mean, covariance = self.shocks.moments()
        centred = [shock - at for shock, at in zip(self.shocks.sample(noise), mean, strict=True)]
        surprises = materialise(self.volatility.residual(state.volatility, centred))
        rows = self.volatility.factor(state.volatility)
        variances = [dot(row, [dot(row, column) for column in covariance]) for row in rows]
        # Any known scale will do, and the factor's diagonal costs no further root.
        squares = [(u * u - h) / row[-1] for u, h, row in zip(surprises, variances, rows, strict=True)]
        return jnp.stack([*surprises, *squares])

    def at_caps(self, before: VecmState, after: VecmState, inputs: dict[str, Vector]) -> dict[str, Array]:
        """Whether each price's variance, and each price, was at its cap in the step between these states."""
        variances = zip(self.names, self.volatility.variances(before.volatility), strict=True)
        prices = {name: self._quote(i, after.level[i], inputs) for i, name in enumerate(self.names)}
        # Neither cap comes back exactly from the arithmetic that follows it.
        binding = {f"variance {name}": h > 0.99999 * self.volatility.variance_cap for name, h in variances}
        return binding | {f"price {name}": price > 0.99999 * self.price_cap for name, price in prices.items()}

    def _relations(self) -> tuple[Any, Any, Any]:
        if isinstance(self.alpha, tuple):
            return self.alpha, self.beta, self.equilibrium
        rows = (self.alpha.size // len(self.names), len(self.names))
        return jax.tree.map(
            scalars, (self.alpha.reshape(rows), self.beta.reshape(rows), self.equilibrium.ravel()[: rows[0]])
        )

    def _displacement(self) -> Any:
        if isinstance(self.displacement, tuple):
            return jnp.stack(self.displacement)
        return 0.0 if self.displacement is None else self.displacement

    def _season(self, days: np.ndarray) -> tuple[Float[Array, " day"], ...]:
        # A product for each price: splitting one large product costs a Greek several transposes.
        terms = fourier_terms((self.start - self.seasonal_origin).days + days, self.seasonality)
        return tuple(jnp.asarray(terms) @ row for row in jnp.asarray(self.seasonal))

    def _quote(self, index: int, level: Array, inputs: dict[str, Vector]) -> Array:
        logarithm = level + inputs["season"][index] if self.seasonality else level
        displacement = 0.0 if self.displacement is None else self.displacement[index]
        # Capped before the exponential, whose overflow would turn a zero gradient into a NaN.
        ceiling = jnp.log(self.price_cap + displacement)
        return materialise(jnp.exp(jnp.where(logarithm < ceiling, logarithm, ceiling))) - displacement
