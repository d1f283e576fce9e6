"""Section 5 of the gas-plant thesis, on the shipped example `gas-plant`, which holds its published parameters.

    python experiments/gas_plant.py --out DIR [--paths N] [--only NAME ...]

It needs no data. Policies use the thesis's regression (its Eq. 17) unless a row says otherwise, and every row is
valued on the same random numbers, which no policy was fitted on.
"""

import dataclasses
import functools
import warnings

import jax.numpy as jnp
import numpy as np
import pandas as pd
from _common import BLUE, GREY, ORANGE, begin, command_line, write_tables
from jaxtyping import Array
from jaxval.studies.gas_plant._case import GasPlantCase
from jaxval.studies.gas_plant._details import itemise
from jaxval.studies.gas_plant._prices import PriceModel, price_model
from jaxval.studies.gas_plant._valuation import FittedPlant, Method, fit_plant
from matplotlib.figure import Figure

from jaxval._errors import JaxvalWarning
from jaxval._estimate import sample_mean
from jaxval._keys import with_setting
from jaxval._schema import validate
from jaxval.cases._case_file import locate, read_case
from jaxval.engine._bounds import Bounds, measure_gaps
from jaxval.engine._expectation import expectation
from jaxval.engine._noise import Noise
from jaxval.engine._sampling import Sampling
from jaxval.engine._simulate import fold_path
from jaxval.engine._value import Valuation

# With so few paths to fit on, the policy keeps the whole hourly table, so rows differ only in what they name.
THESIS = Method(basis="multivariate", fit_paths=1000)
# Table 13 after 2009, significant or not, with the weekend term on Saturday.
SIGNIFICANT_WEEKS = {
    "power": (0.0, 0.0, 0.0, 0.0, 0.0, 0.024, 0.0),
    "gas": (0.014, 0.0, 0.0, 0.0, 0.0, -0.018, 0.0),
    "carbon": (0.0,) * 7,
}
like_thesis = functools.partial(dataclasses.replace, THESIS)
Settings = tuple[tuple[str, object], ...]


def efficiency(at_max: float) -> Settings:
    """As in the thesis's Figure 26, minimum load is five points less efficient."""
    return () if at_max == 0.55 else (("plant.efficiency.at_max", at_max), ("plant.efficiency.at_min", at_max - 0.05))


@functools.cache
def load(settings: Settings) -> tuple[GasPlantCase, PriceModel]:
    table = read_case(locate("gas-plant")).table
    for key, value in settings:
        table = with_setting(table, key, value)
    case = validate(GasPlantCase, table)
    return case, price_model(case)


def operate(settings: Settings, method: Method, sampling: Sampling) -> tuple[FittedPlant, Valuation]:
    case, prices = load(settings)
    fitted = fit_plant(prices.process, case.plant.build(), prices.hours_a_day, case.valuation.rate, sampling, method)
    return fitted, fitted.value(sampling)


@functools.cache
def reference(settings: Settings, sampling: Sampling) -> dict:
    """The thesis's method, and the lead of perfect foresight over it."""
    fitted, valuation = operate(settings, THESIS, sampling)
    bounds = Bounds(sampling.paths // 3, nested=0)
    gap, _ = measure_gaps(fitted.model, valuation.policy, fitted.operation.relaxation, sampling, bounds)
    totals, _ = itemise(
        fitted.model,
        valuation.policy,
        dataclasses.replace(sampling, paths=min(sampling.paths, 512)),
        load(settings)[1].dates,
    )
    return {"cash": valuation.samples["cash"], "gap": gap, "stops": totals["stops"].mean}


def row(settings: Settings, sampling: Sampling, method: Method = THESIS, cash: np.ndarray | None = None) -> dict:
    base = reference(settings, sampling)
    if cash is None:
        cash = base["cash"] if method == THESIS else operate(settings, method, sampling)[1].samples["cash"]
    value, foresight = sample_mean(cash), base["cash"].mean() + base["gap"].mean
    return {
        "value_m": value.mean / 1e6,
        "stderr_m": value.stderr / 1e6,
        "spread_pct": 100 * cash.std() / value.mean,
        "relative_pct": 100 * value.mean / foresight,
        "relative_stderr": 100 * np.hypot(base["gap"].stderr, sample_mean(cash - base["cash"]).stderr) / foresight,
        "of_day_ahead_pct": 100 * value.mean / base["cash"].mean(),
        "switch_offs": base["stops"] if cash is base["cash"] else np.nan,
    }


def assumptions(sampling: Sampling) -> dict:
    """The reference case, and each choice that the thesis leaves open made the other way."""
    as_written = (("plant.efficiency.at_max", 0.5), ("plant.efficiency.at_min", 0.55))
    significant = tuple((f"model.weekday_effects.{name}", week) for name, week in SIGNIFICANT_WEEKS.items())
    variants = {
        "reference": (),
        "50% at maximum load, 55% at minimum": as_written,
        "only the significant weekday terms": significant,
        "no weekday effects": tuple((f"model.weekday_effects.{name}", (0.0,) * 7) for name in SIGNIFICANT_WEEKS),
        "seasons half a year later": (("model.seasonal_origin", "2002-04-15"),),
        "risk-neutral": (("model.measure", "risk-neutral"),),
    }
    return {name: row(settings, sampling) for name, settings in variants.items()}


def efficiencies(sampling: Sampling) -> dict:
    return {level: row(efficiency(level), sampling) for level in (0.30, 0.35, 0.41, 0.45, 0.55)}


def equilibria(sampling: Sampling) -> dict:
    rows = {level: row((("model.equilibrium", level),), sampling) for level in (0.4, 0.5, 0.6, 0.7)}
    return rows | {0.842: row((), sampling)}


def bases(sampling: Sampling) -> dict:
    methods = {"multivariate": THESIS, "spark": like_thesis(basis="spark")}
    methods |= {f"powers {degree}": like_thesis(basis="powers", degree=degree) for degree in (1, 5)}
    methods |= {"laguerre 4": like_thesis(basis="laguerre", degree=4)}
    return {(name, e): row(efficiency(e), sampling, method) for name, method in methods.items() for e in (0.55, 0.41)}


def information(sampling: Sampling) -> dict:
    myopic, both = like_thesis(information="myopic"), like_thesis(information="myopic", basis="laguerre", degree=4)
    rows = {("myopic", level): row(efficiency(level), sampling, myopic) for level in (0.55, 0.45, 0.35)}
    rows |= {("myopic, laguerre 4", level): row(efficiency(level), sampling, both) for level in (0.55, 0.41)}
    return rows | {("never off", 0.55): row((), sampling, cash=spread_values((), sampling, optional=False))}


def convergence(sampling: Sampling) -> dict:
    """More paths to value on narrow the error; more paths to fit on improve the policy, which shows at 41%."""
    cash, rows = (
        operate((), like_thesis(fit_paths=None), dataclasses.replace(sampling, paths=100_000))[1].samples["cash"],
        {},
    )
    for paths in (100, 500, 1500, 6000, 25_000, 100_000):
        value = sample_mean(cash[:paths]).scaled(1e-6)
        spread = 100 * cash[:paths].std() / cash[:paths].mean()
        rows["valued on", paths] = {"value_m": value.mean, "stderr_m": value.stderr, "spread_pct": spread}
    for paths in (100, THESIS.fit_paths):
        rows["fitted on", paths] = row(efficiency(0.41), sampling, like_thesis(fit_paths=paths))
    return rows


def _spread_value(model: tuple, noise: Noise) -> dict[str, Array]:
    """A year at full load, with no start costs; days of negative spread are skipped if `floor` is zero."""
    process, plant, rate, floor = model

    def add(total: Array, prices: dict[str, Array], day: Array) -> tuple[Array, None]:
        spread = prices["power"] - plant.variable_cost - plant.fuel_price(prices) / plant.efficiency[1]
        return total + 24 * plant.max_mw * jnp.maximum(spread, floor) * jnp.exp(-rate * day / 365), None

    return {"value": fold_path(process, noise, 365, add, jnp.zeros(()), jnp.arange(1, 366))[0]}


def spread_values(settings: Settings, sampling: Sampling, optional: bool = True) -> np.ndarray:
    case, prices = load(settings)
    model = (prices.process, case.plant.build(), case.valuation.rate, 0.0 if optional else -np.inf)
    return expectation(_spread_value, model, sampling, keep=["value"]).samples["value"]


def caps(sampling: Sampling) -> dict:
    """Caps of 1e30 stand for none."""
    variance, price = ("model.volatility.variance_cap", 1e30), ("model.price_cap", 1e30)
    rows = {}
    for name, settings in {"no caps": (variance, price), "variance cap": (price,), "both caps": ()}.items():
        values = spread_values(settings, dataclasses.replace(sampling, paths=100_000, precision="float64")) / 1e6
        rows[name] = {paths: values[:paths].mean() for paths in (1500, 6000, 25_000, 100_000)}
        rows[name] |= {"largest": values.max()}
    return rows


EXPERIMENTS = {f.__name__: f for f in (assumptions, efficiencies, equilibria, bases, information, convergence, caps)}


def draw_sweeps(tables: dict[str, pd.DataFrame]) -> Figure:
    figure = Figure(figsize=(9, 4.6), dpi=90, layout="constrained")
    axes = figure.subplots(2, 2, sharex="col", sharey="row")
    labels = {"efficiencies": "Efficiency at maximum load", "equilibria": "Equilibrium constant"}
    for column, (name, label) in enumerate(labels.items()):
        table, (top, bottom) = tables[name], axes[:, column]
        top.errorbar(table.index, table["relative_pct"], table["relative_stderr"], marker="o", color=BLUE)
        bottom.plot(table.index, table["switch_offs"], marker="o", color=ORANGE)
        bottom.set(xlabel=label, ylim=(0, 1.1 * max(tables[each]["switch_offs"].max() for each in labels)))
    axes[0, 0].set_ylabel("% of perfect foresight")
    axes[1, 0].set_ylabel("Switch-offs a year")
    for panel in axes.flat:
        panel.grid(alpha=0.3)
    return figure


def draw_convergence(tables: dict[str, pd.DataFrame]) -> Figure:
    figure = Figure(figsize=(9, 3.2), dpi=90, layout="constrained")
    (left, right), valued = figure.subplots(1, 2), tables["convergence"].loc["valued on"]
    left.errorbar(valued.index, valued["value_m"], 2 * valued["stderr_m"], marker="o", color=BLUE)
    left.set(xscale="log", xlabel="Paths", ylabel="Million EUR", title="Plant value, with two standard errors")
    for (name, means), colour in zip(
        tables["caps"].drop(columns="largest").iterrows(), (ORANGE, GREY, BLUE), strict=True
    ):
        right.plot(means.index.astype(int), means, "o--" if colour == BLUE else "o-", color=colour, label=name)
    right.set(xscale="log", xlabel="Paths", ylabel="Million EUR", title="Mean value of a year's spread")
    right.legend(frameon=False)
    return figure


def main() -> None:
    parser = command_line(__doc__, needs_data=False)
    parser.add_argument("--paths", type=int, default=1500)
    parser.add_argument("--only", nargs="+", choices=EXPERIMENTS, default=list(EXPERIMENTS))
    options = begin(parser)
    warnings.simplefilter("once", JaxvalWarning)
    tables = {}
    for name in options.only:
        tables[name] = pd.DataFrame.from_dict(EXPERIMENTS[name](Sampling(options.paths, seed=1)), orient="index")
        write_tables({name: tables[name]}, options.out)
    if "equilibria" in tables:
        growth, values = np.exp(tables["equilibria"].index.to_numpy()), tables["equilibria"]["value_m"]
        left = values - np.polyval(np.polyfit(growth, values, 2), growth)
        print(
            f"\nA quadratic in exp(equilibrium) explains {1 - left.var() / values.var():.2%} of the value's variance."
        )
    if {"efficiencies", "equilibria"} <= set(tables):
        draw_sweeps(tables).savefig(options.out / "gas-plant-sweeps.png")
    if {"convergence", "caps"} <= set(tables):
        draw_convergence(tables).savefig(options.out / "gas-plant-convergence.png")


if __name__ == "__main__":
    main()
