"""The best schedule on known prices, against a mixed-integer programme solved by HiGHS."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from markets.hourly_market import bump, quietly
from scipy.optimize import Bounds, LinearConstraint, milp

import jaxval
from jaxval._errors import InputError, collect_warnings
from jaxval.valuation._settings import Settings
from jaxval.valuation.positions._kinds import position_of

BATTERY = {"power_mw": 10, "energy_mwh": 20, "round_trip_efficiency": 0.9, "cycle_cost": 4.0}
EVERY_LIMIT = {"charge_mw": 5, "round_trip_efficiency": 0.8, "max_cycles_per_day": 0.9}
EVERY_LIMIT |= {"min_charge": 0.1, "max_charge": 0.9, "initial_charge": 0.5}


def prices(seed=0, step="h"):
    """Three days with the autumn clock change, and long runs of negative prices."""
    times = pd.date_range("2024-10-26", "2024-10-29", freq=step, tz="Europe/Berlin", inclusive="left")
    swing = 90 * np.sin(np.linspace(0, 30, len(times)))
    return pd.Series(20 + swing + np.random.default_rng(seed).normal(0, 35, len(times)), times)


def case(price, rate=0.0, **battery):
    return {"study": "battery", "data": {"price": price}, "battery": BATTERY | battery, "valuation": {"rate": rate}}


def optimum(case):
    """Variables: MWh bought, MWh sold, and whether each period charges."""
    price, b = case["data"]["price"], case["battery"]
    n, hours = len(price), (price.index[1] - price.index[0]) / pd.Timedelta(hours=1)
    day, energy, low = pd.factorize(price.index.date)[0], b["energy_mwh"], b.get("min_charge", 0)
    discount, start = np.exp(-case["valuation"]["rate"] * (day + 1) / 365), b.get("initial_charge", low)
    most_in, most_out = b.get("charge_mw", b["power_mw"]) * hours, b["power_mw"] * hours
    one, zero, so_far, daily = np.eye(n), np.zeros((n, n)), np.tri(n), 1.0 * (day[:, None] == day)
    stored = np.hstack([b["round_trip_efficiency"] * so_far, -so_far, zero])
    limits = [
        LinearConstraint(stored, (low - start) * energy, (b.get("max_charge", 1) - start) * energy),
        LinearConstraint(np.hstack([one, zero, -most_in * one]), ub=0),
        LinearConstraint(np.hstack([zero, one, most_out * one]), ub=most_out),
        LinearConstraint(np.hstack([zero, daily, zero]), ub=b.get("max_cycles_per_day", np.inf) * energy),
    ]
    cost = np.concatenate([discount * price, discount * (b["cycle_cost"] - price), np.zeros(n)])
    bounds, whole = Bounds(0, np.repeat([np.inf, np.inf, 1], n)), np.repeat([0, 0, 1], n)
    return -milp(cost, constraints=limits, bounds=bounds, integrality=whole, options={"mip_rel_gap": 1e-9}).fun


@settings(max_examples=8)
@given(st.integers(0, 1000), st.floats(0, 30), st.floats(0, 0.5), st.booleans())
def test_the_schedule_is_the_mixed_integer_optimum(seed, cost, rate, limited):
    given = case(prices(seed), rate, cycle_cost=cost, **(EVERY_LIMIT if limited else {}))
    result = quietly(given)
    assert result.grid.max_loss == 0
    assert result.value.mean == pytest.approx(optimum(given), rel=1e-7)


def test_quarter_hours_keep_every_limit():
    given = case(prices(step="15min"), **EVERY_LIMIT)
    result = quietly(given)
    schedule = result.tables["schedule"]
    sold = schedule["output_mw"].clip(lower=0).groupby(schedule["time"].dt.date).sum() / 4
    assert result.value.mean == pytest.approx(optimum(given), rel=1e-7)
    assert sold.tolist() == pytest.approx([18, 18, 18])
    assert schedule["charge_mwh"].agg(["min", "max"]).tolist() == pytest.approx([2, 18])
    assert schedule["output_mw"].agg(["min", "max"]).tolist() == pytest.approx([-5, 10])


def test_a_grid_that_does_not_fit_loses_no_more_than_it_says():
    given = case(prices(), power_mw=7.3, energy_mwh=19.1, round_trip_efficiency=0.873, max_cycles_per_day=1.3)
    best, fine, coarse = optimum(given), quietly(given), quietly(given, {"valuation.charge_step_mwh": 2.0})
    assert fine.grid.max_loss < 0.02
    assert "understates the value" in " ".join(coarse.warnings)
    for result in (fine, coarse):
        assert best * (1 - result.grid.max_loss) <= result.value.mean <= best


def test_the_cost_of_a_coarse_grid_is_measured():
    given, market = case(prices()), jaxval.fit_market({"price": prices()}, "history")
    with collect_warnings() as warnings:
        position_of(jaxval.Battery(**BATTERY), "battery", market, Settings(charge_step_mwh=5)).measure_grid(prices())
    # Steps of 5 MWh leave a battery that stores 5 MWh an hour.
    lost = 1 - optimum(case(prices(), charge_mw=5 / 0.9)) / optimum(given)
    assert f"cost {lost:.1%} of the value" in warnings[-1]


def test_greeks_match_bumps():
    given = case(prices(), 0.1)
    greeks = quietly(given, {"valuation.greeks": True}).greeks
    bumps = {"battery.cycle_cost": 4.0, "valuation.rate": 0.1}
    assert greeks.keys() == {*bumps, "data.price"}
    up, down = (quietly(case(prices() + move, 0.1)).value.mean for move in (1e-5, -1e-5))
    assert greeks["data.price"].mean == pytest.approx((up - down) / 2e-5, rel=1e-5)
    for key, at in bumps.items():
        assert greeks[key].mean == pytest.approx(bump(given, key, at, 1e-5), rel=1e-5)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"battery.round_trip_efficiency": 90}, "0.9 for 90%"),
        ({"battery.min_charge": 0.5, "battery.initial_charge": 0.2}, "must lie between"),
        ({"battery.min_charge": 0.5, "battery.max_charge": 0.5}, "not below max_charge"),
        ({"battery.energy_mwh": 1e9}, "too many levels"),
        ({"valuation.charge_step_mwh": 15}, "more than the battery can move"),
        ({"valuation.charge_step_mwh": 1e-5}, "too fine"),
        ({"forwards.power": {"2024": 50}}, "needs a price model"),
        ({"model.kind": "garch"}, "'history', 'merit-order'"),
        ({"model.kind": "vecm"}, "data.gas"),
        ({"model.kind": "merit-order"}, "data.demand"),
        ({"data.price": pd.Series(50.0, pd.date_range("2024-01-01", periods=9))}, "not daily ones"),
    ],
)
def test_bad_cases(changes, message):
    with pytest.raises(InputError, match=message):
        quietly(case(prices()), changes)


def test_may_2024_in_germany(shared):
    result = quietly(shared / "cases/battery-history.toml", {"data.from": "2024-05-01", "data.to": "2024-05-31"})
    assert result.value.mean == pytest.approx(75488.963, rel=1e-7)
