"""A continuous stock against linear programmes, published values and bumps that refit the policy."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import linprog

import jaxval

STEPS = 12


class Store(jaxval.Stock):
    """Leaks, must hold `floor` after its sixth step and end with `final`, and fills more slowly as it gets full."""

    capacity: float = 10.0
    inject: float = 2.3
    withdraw: float = 1.7
    opening: float = 3.0
    floor: float = 0.0
    final: float = 1.0
    kept: float = 0.99
    levels: int = eqx.field(static=True, default=401)

    def limits(self, steps):
        low = self.floor * (jnp.arange(steps) == 5)
        return jaxval.StockLimits(self.opening, low, self.capacity, self.final, self.final)

    def rates(self, stock, step):
        return -self.withdraw, self.inject - 0.1 * stock

    def retention(self, step):
        return self.kept

    def cash(self, terms, price, step):
        return -terms.change * price - 0.2 * jnp.abs(terms.change)


def linear_programme(store, prices):
    """The unknowns are what goes in, what comes out, and the closing stock."""
    one, earlier, first = np.eye(STEPS), np.eye(STEPS, k=-1), np.eye(STEPS)[0] * store.opening
    stocks = [(store.floor * (step == 5), store.capacity) for step in range(STEPS - 1)] + [(store.final, store.final)]
    return -linprog(
        np.concatenate([prices + 0.2, 0.2 - prices, np.zeros(STEPS)]),
        np.hstack([one, 0 * one, 0.1 * earlier]),
        store.inject - 0.1 * first,
        np.hstack([-one, one, one - store.kept * earlier]),
        store.kept * first,
        [(0, None)] * STEPS + [(0, store.withdraw)] * STEPS + stocks,
    ).fun


@jax.jit
def best(store, prices):
    return jaxval.best_schedule(store, prices[:, None])


@given(st.lists(st.integers(-10, 50), min_size=STEPS, max_size=STEPS), st.sampled_from([0.0, 4.0, 8.5]))
def test_the_best_schedule_keeps_every_limit_and_matches_a_linear_programme(prices, floor):
    store, prices = Store(floor=floor), np.array(prices, float)
    schedule = best(store, prices)
    stock, change, closing = (np.asarray(column)[:, 0] for column in schedule.moves[:3])
    assert closing == pytest.approx(0.99 * stock + change, abs=1e-5)
    assert (change >= -1.7 - 1e-5).all() and (change <= 2.3 - 0.1 * stock + 1e-5).all()
    assert closing.min() >= 0 and closing.max() <= 10 and closing[5] >= floor and closing[-1] == 1
    # At worst, a cell of 0.025 is traded at the wrong price a few times.
    assert -1e-3 < linear_programme(store, prices) - schedule.cash.sum() < 0.05 * np.ptp(prices) + 1e-3


def test_greeks_on_known_prices_match_a_bumped_linear_programme():
    store = Store(capacity=7.0, floor=6.5)
    prices = np.array([22, 18, 25, 41, 30, 35, 48, 12, 20, 45, 33, 38.0])
    slopes = jax.jit(jax.grad(lambda store: best(store, prices).cash.sum()))(store)
    for name in ("capacity", "inject", "withdraw", "opening", "floor", "final", "kept"):
        up, down = (dataclasses.replace(store, **{name: getattr(store, name) + move}) for move in (1e-4, -1e-4))
        exact = (linear_programme(up, prices) - linear_programme(down, prices)) / 2e-4
        assert getattr(slopes, name) == pytest.approx(exact, rel=0.02, abs=0.05), name


@pytest.mark.parametrize(
    ("store", "message"),
    [
        (Store(floor=9.0, inject=1.0), "at least 9 after step 5"),
        (Store(opening=10.0, withdraw=0.5), "at most 1 after step 11"),
        (Store(floor=11.0), "at least 11 after step 5"),
    ],
)
def test_a_limit_out_of_reach_is_refused_with_its_step(store, message):
    with pytest.raises(jaxval.InputError, match=message):
        jaxval.best_schedule(store, np.ones((STEPS, 1)))


class Stepped(Store):
    """Withdraws faster from 4 up, so that a little more stock can be easier to get rid of than a little less."""

    def knots(self, step):
        return jnp.array([4.0])

    def rates(self, stock, step):
        return jnp.where(stock < 4, -0.5, -2.0), self.inject


def test_rates_that_jump_never_strand_the_stock():
    prices = np.random.default_rng(0).uniform(10, 50, (STEPS, 200))
    moves = jaxval.best_schedule(Stepped(kept=1.0, levels=41), prices).moves
    assert (moves.change >= np.where(moves.stock < 4, -0.5, -2.0) - 1e-5).all()
    np.testing.assert_allclose(moves.closing, moves.stock + moves.change, atol=1e-5)
    assert (moves.closing[-1] == 1).all()


class Reverting(jaxval.Process):
    """The price in QuantLib's test of a store."""

    def init(self, noise):
        return jnp.array(3.0)

    def inputs(self, steps):
        return jnp.where(jnp.arange(steps) < 14, 1 / 365, 1 / 366)

    def step(self, log_price, noise, dt):
        log_price = 3 + (log_price - 3) * jnp.exp(-dt) + 0.5 * jnp.sqrt(-jnp.expm1(-2 * dt) / 2) * noise[0]
        return log_price, jnp.exp(log_price)


class SlowStore(jaxval.Stock):
    capacity: float = 50.0
    rate: float = 1.0
    levels = 51

    def limits(self, steps):
        return jaxval.StockLimits(0.0, 0.0, self.capacity)

    def inputs(self, steps):
        return jnp.exp(-0.1 * jnp.cumsum(Reverting().inputs(steps)))

    def rates(self, stock, discount):
        return -self.rate, self.rate

    def cash(self, terms, price, discount):
        return -terms.change * price * discount

    def final_value(self, stock, price, discount):
        return stock * price * discount


@pytest.mark.slow
def test_a_store_with_a_weak_signal_meets_quantlib_and_its_greeks_meet_bumps():
    """Quadrature gives 69.759, where perfect foresight is about 558."""

    def value(store, **options):
        return jaxval.value(Reverting(), store, 366, jaxval.Sampling(12_288), control_variates=True, **options)

    result = value(SlowStore(), greeks=True, bounds=jaxval.Bounds(32, 32))
    assert result.value.stderr < 0.12 and result.value.mean == pytest.approx(69.759, rel=0.005)
    assert result.value.mean < result.upper_bound.mean < 1.01 * result.value.mean
    assert result.perfect_foresight.mean == pytest.approx(558, abs=4 * result.perfect_foresight.stderr)
    for name, at, move in (("capacity", 50.0, 5.0), ("rate", 1.0, 0.1)):
        up, down = (value(SlowStore(**{name: at + step})).value for step in (move, -move))
        bump, greek = (up - down) / (2 * move), result.greeks[f"asset.{name}"]
        assert greek.mean == pytest.approx(bump.mean, abs=4 * np.hypot(greek.stderr, bump.stderr))
        assert 0 < greek.stderr < 0.05 * greek.mean
