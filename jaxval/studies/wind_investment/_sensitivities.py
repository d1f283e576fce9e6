"""Greeks and dual bounds of the chosen conversion's options."""

import jax
import numpy as np
from jaxtyping import Array

from jaxval._errors import warn
from jaxval._estimate import Estimate
from jaxval._types import Inputs, Observation, PyTree, State
from jaxval.engine._bounds import Relaxation, path_gaps
from jaxval.engine._expectation import expectation
from jaxval.engine._forward import Model
from jaxval.engine._noise import Noise, Stream
from jaxval.engine._pace import Pace
from jaxval.engine._policy import Policy
from jaxval.engine._sampling import Sampling
from jaxval.engine._stream import stream
from jaxval.studies.wind_investment._policies import CPU_CHUNK
from jaxval.studies.wind_investment._project import Grid, Project, measure_options
from jaxval.studies.wind_investment._turbine import Turbine
from jaxval.studies.wind_investment._yearly import YearlyFarm

# The unit of each Greek's key.
GREEK_UNITS = {
    "model.price.level": "{currency}/MWh",
    "model.price.drift": "unit of yearly drift",
    "model.price.long_volatility": "unit of yearly volatility",
    "model.price.short_volatility": "unit of daily volatility",
    "model.wind.level": "m/s",
    "model.wind.volatility": "unit of daily volatility",
    "valuation.rate": "unit of yearly rate",
    "valuation.lcoe": "{currency}/MWh",
    "farm.minimum_price": "{currency}/MWh",
}
_BOUND_PATHS, _NESTED_DRAWS = 256, 16


def first_row(grid: Grid, alone: Project, costs: int) -> Grid:
    """The first `costs` of the first conversion, on a project that simulates that conversion `alone`."""
    lcoe, policies = jax.tree.map(lambda leaf: leaf[:1, :costs], (grid.lcoe, grid.policies))
    return Grid(alone, lcoe, policies)


def greeks(grid: Grid, sampling: Sampling) -> dict[str, Estimate]:
    """Each Greek for every cost. The policy is held fixed, which at its optimum changes nothing to first order."""
    names = greek_names(grid.project.farm)

    def pick(grid: Grid) -> dict[str, PyTree]:
        farm = grid.project.farm
        leaves = {f"model.{key}": leaf for key, leaf in farm.turbine.parameters.items()}
        leaves |= {
            "valuation.rate": farm.rate,
            "valuation.lcoe": grid.lcoe_change,
            "farm.minimum_price": farm.minimum_price,
        }
        return {name: leaves[name] for name in names}

    slopes = expectation(measure_options, grid, sampling, greeks=pick, mode="forward", cpu_chunk=CPU_CHUNK).greeks
    return {name: slopes["value"][name][0] for name in names}


def greek_names(farm: YearlyFarm) -> list[str]:
    names = [name for name in GREEK_UNITS if name != "farm.minimum_price" or farm.minimum_price is not None]
    if _jumps(farm.turbine):
        names = [name for name in names if not name.startswith("model.wind")]
        warn(
            "farm.power_curve jumps at an end that the wind reaches, so the Greeks to model.wind.level and "
            "model.wind.volatility are left out. Begin and end the curve at zero to get them."
        )
    return names


def _jumps(turbine: Turbine) -> bool:
    """Whether output jumps at a speed that is simulated, which a derivative along a path cannot see."""
    if turbine.conversions[0] != "power-curve" or turbine.curve is None:
        return False
    speeds, powers = np.asarray(turbine.curve.speed_ms), np.asarray(turbine.curve.power_mw)
    return any(powers[end] > 0 and 0 < speeds[end] < turbine.parameters["wind.max_speed"] for end in (0, -1))


class _Earning(YearlyFarm):
    """Observes only what the investment needs, under the first conversion."""

    def step(self, state: State, noise: PyTree, inputs: Inputs) -> tuple[State, Observation]:
        state, year = super().step(state, noise, inputs)
        return state, jax.tree.map(lambda leaf: leaf[0], year.earnings)


def dual_gaps(grid: Grid, sampling: Sampling) -> Estimate:
    """For each cost, the most that any policy could add to the fitted one. Each nested draw is a whole year of days."""
    own = Sampling(_BOUND_PATHS, sampling.seed, precision=sampling.precision)
    gaps = stream(_gaps_by_cost, grid, own, pace=Pace(64), family=Stream.BOUNDS, task="Bounding the value").estimates
    dual, foresight = gaps["dual"], gaps["foresight"]
    tighter = dual.mean <= foresight.mean
    return Estimate(np.where(tighter, dual.mean, foresight.mean), np.where(tighter, dual.stderr, foresight.stderr))


def _gaps_by_cost(grid: Grid, noise: Noise) -> dict[str, Array]:
    project, farm = grid.project, grid.project.farm
    process = _Earning(farm.turbine, farm.turbines, farm.rate, farm.minimum_price, farm.basis)

    def at_cost(lcoe: Array, policy: Policy) -> dict[str, Array]:
        asset = project.investment(lcoe * project.discounted_output())
        return path_gaps((Model(process, asset), policy, Relaxation(asset, policy), _NESTED_DRAWS), noise)

    # The paths do not depend on the cost, so `vmap` simulates them once for all.
    return jax.vmap(at_cost)(*jax.tree.map(lambda leaf: leaf[0], (grid.lcoe, grid.policies)))
