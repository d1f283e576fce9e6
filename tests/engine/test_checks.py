"""Mistakes in a user's own process, asset or arguments are named before the run."""

import dataclasses
import math
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxval
from jaxval import InputError
from jaxval.engine._asset_checks import check_asset, check_model

CURVE = np.array([30.0, 31.0, 32.0])
STOCK = jaxval.GeometricBrownian(36, 0.06, 0.2)


def process(step, init=lambda self, noise: 0.0, **members):
    fields = {"__annotations__": {"curve": np.ndarray, "sigma": float}}
    return type("Mine", (jaxval.Process,), fields | {"init": init, "step": step} | members)(CURVE, 0.1)


def asset(cash=lambda self, sold, price, step: sold * price, **members):
    def moves(self):
        return jaxval.MoveTable.of([0, 0, 1], [0, 1, 1], np.array([0.0, 1.0, 0.0]))

    fields = {"__annotations__": {"curve": np.ndarray}, "moves": moves, "cash": cash}
    return type("Yours", (jaxval.Asset,), fields | members)(CURVE)


def on_curve(self, state, noise, step):
    return state + noise[0], self.curve[step] * jnp.exp(state)


def two_factors(self, state, noise, step):
    return state + noise[0], jnp.stack([noise[0], noise[1]])


@pytest.mark.parametrize(
    ("mine", "message"),
    [
        (process(two_factors), r"noise\[1\].*noise_size is 1"),
        (process(on_curve), "Mine.step reads entry 3 of an array of 3, first at step 3"),
        (process(on_curve, inputs=lambda self, steps: self.curve), r"Mine.inputs\(5\) has 3 rows"),
        (
            process(lambda self, x, _, at: (x, at), inputs=lambda self, n: self.curve[jnp.arange(n)]),
            "inputs reads entry 3",
        ),
        (process(lambda self, x, noise, _: (x + noise, x)), r"one real number, but .* shape \(1,\)"),
        (process(lambda self, x, noise, _: ((x, x), x)), r"laid out as \.\.\., but Mine.step gives \(\.\.\., \.\.\.\)"),
        (process(lambda self, x, noise, _: (x + 0.5, x), lambda self, _: np.int32(0)), "whole number, but .* real"),
        (process(lambda self, x, noise, _: x), "two things"),
        (process(lambda self, x, noise, _: (x if x > 0 else -x, x)), "at line .*x if x > 0.* Use jnp.where"),
        (process(lambda self, x, noise, _: (np.exp(x), x)), "to NumPy"),
        (process(lambda self, x, noise, _: (x, math.sqrt(self.sigma))), "Use jax.numpy"),
        (process(lambda self, x, noise, t: (x, [1.0, 2.0][t])), "Python integer"),
        (process(lambda self, x, noise, _: (x, jnp.eye(2) @ noise)), "noise has one number"),
        (process(two_factors, noise_size=lambda self: 2), "@property"),
        (process(on_curve, prepare=lambda self: None), "prepare must return"),
        (dataclasses.replace(process(on_curve), curve=pd.DataFrame(CURVE)), "curve holds a DataFrame"),
        (jaxval.GeometricBrownian, "Call it with its parameters"),
    ],
)
def test_a_mistake_in_a_process_is_named(mine, message):
    with pytest.raises(InputError, match=message):
        jaxval.simulate(mine, 5, 4)


def test_an_index_whose_value_is_discarded_or_clipped_on_purpose_is_no_mistake():
    def guarded(self, state, noise, step):
        return state + noise[0], jnp.where(step < 3, self.curve[step], 0) + self.curve.at[step].get(mode="clip")

    prices = jaxval.simulate(process(guarded, lambda self, _: 0), 5, 4)
    np.testing.assert_array_equal(prices[:, 0], [60, 62, 64, 32, 32])


def test_one_normal_number_spread_over_two_factors_is_announced():
    spread = process(lambda self, x, noise, _: (x + self.sigma * noise, x), lambda self, _: jnp.zeros(2))
    with pytest.warns(jaxval.JaxvalWarning, match="move as one"):
        jaxval.simulate(spread, 5, 4)


def test_the_checks_reach_through_grad_and_expectation():
    mine = process(two_factors)
    with pytest.raises(InputError, match="noise_size is 1"):
        jax.grad(lambda sigma: jaxval.simulate(dataclasses.replace(mine, sigma=sigma), 5, 4).sum())(0.1)
    few = jaxval.Sampling(4)
    with pytest.raises(InputError, match="entry 3 of an array of 3"):
        jaxval.expectation(lambda mine, noise: {"value": jaxval.sample_path(mine, noise, 5)}, process(on_curve), few)
    with pytest.raises(InputError, match="entry 5 of an array of 5"):
        jaxval.expectation(lambda stock, noise: {"value": jaxval.sample_path(stock, noise, 5)[5]}, STOCK, few)
    with pytest.raises(InputError, match="must return a dict"):
        jaxval.expectation(lambda stock, noise: jaxval.sample_path(stock, noise, 5), STOCK, few)
    with pytest.raises(InputError, match="names 'value'"):
        jaxval.expectation(lambda stock, noise: {"spot": stock.spot}, STOCK, few, greeks=True)


@pytest.mark.parametrize(
    ("yours", "message"),
    [
        (asset(lambda self, sold, price, step: sold * (price - self.curve[step])), "Yours.cash reads entry 3"),
        (asset(lambda self, sold, price, step: sold * (price - self.curve)), r"one number .* shape \(3,\)"),
        (asset(lambda self, sold, price, step: max(price - 40, 0)), "jnp.maximum"),
        (asset(lambda self, sold, price, step: None), "gives a NoneType"),
        (asset(lambda self, sold, price, step: price["gas"]), "It observes one real number"),
        (asset(inputs=lambda self, steps: self.curve), "has 3 rows"),
        (asset(allowed=lambda self, sold, price, step: sold > 0 and step > 1), "Yours.allowed.*choose"),
        (asset(features=lambda self, price, step: price), "features must return a list"),
        (asset(report=lambda self, sold, price, step: sold), "report must return a dict"),
        (asset(moves=lambda self: [(0, 0)]), "MoveTable.of"),
        (STOCK, "instance of jaxval.Asset"),
    ],
)
def test_a_mistake_in_an_asset_is_named(yours, message):
    with pytest.raises(InputError, match=message):
        check_model(STOCK, yours, 5)


@pytest.mark.parametrize("prices", [CURVE, list(CURVE), {"a": np.ones((3, 2)), "b": np.ones((4, 2))}])
def test_observations_without_the_right_axes_are_refused(prices):
    with pytest.raises(InputError, match="Observations must"):
        check_asset(asset(), prices)


@pytest.mark.parametrize("seed", [1.5, 2**32, -1, True, "1", np.float32(0.5), np.int64(2**32), np.arange(2), math.nan])
def test_a_seed_that_would_be_taken_for_another_is_refused(seed):
    for attempt in (lambda: jaxval.simulate(STOCK, 5, 4, seed), lambda: jaxval.Sampling(seed=seed)):
        with pytest.raises(InputError, match="seed must be a whole number"):
            attempt()


@pytest.mark.parametrize(("steps", "paths"), [(2.5, 4), (0, 4), (5, 0), (5, 4.5)])
def test_sizes_must_be_whole(steps, paths):
    with pytest.raises(InputError, match="must be a whole number"):
        jaxval.simulate(STOCK, steps, paths)


@pytest.mark.parametrize("gap", [1e-7, 1e-9, 1e-13])
def test_a_correlation_next_to_one_moves_prices_together(gap):
    correlation = np.array([[1, 1 - gap, 1 - gap, 0.5], [0, 1, 1 - gap, 0.5], [0, 0, 1, 0.5], [0, 0, 0, 1]])
    correlation += np.triu(correlation, 1).T
    prices = jaxval.simulate(jaxval.GeometricBrownian([1, 1, 1, 1], 0, 0.3, 1, correlation), 1, 10_000)
    returns = np.log(np.asarray(prices[0], float))
    np.testing.assert_allclose(np.corrcoef(returns)[0], correlation[0], atol=4 * 0.75 / 100)
    assert np.corrcoef(returns)[0, 2] > 1 - 1e-5
    np.testing.assert_allclose(returns.std(axis=1), 0.3, atol=4 * 0.3 / np.sqrt(20_000))


def test_a_nan_is_never_returned_in_silence():
    with pytest.raises(InputError, match="is NaN, first at step 0"):
        jaxval.simulate(process(lambda self, x, noise, _: (x, jnp.sqrt(noise[0]))), 5, 4)
    for numbers in ({"drift": math.nan}, {"spot": math.inf}, {"volatility": [0.1, 0.2]}):
        with pytest.raises(InputError, match=next(iter(numbers))):
            dataclasses.replace(STOCK, **numbers)


def test_a_mean_that_a_few_paths_carry_is_announced():
    def last(stock, noise):
        return {"value": jaxval.sample_path(stock, noise, 1)[0]}

    with pytest.warns(jaxval.JaxvalWarning, match="a handful of paths"):
        jaxval.expectation(last, jaxval.GeometricBrownian(1, 0, 4.0, 1), jaxval.Sampling(4096))
    with warnings.catch_warnings(action="error"):
        jaxval.expectation(last, jaxval.GeometricBrownian(1, 0, 0.5, 1), jaxval.Sampling(4096))
