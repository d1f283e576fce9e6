"""The size that the gradient finds, against a search over a grid."""

import numpy as np
import pytest
from markets.hourly_market import market, quietly

CASE = {
    "study": "battery",
    "data": {"price": market()["price"][: 4 * 24]},
    "battery": {"power_mw": 5, "energy_mwh": 5, "round_trip_efficiency": 0.9, "cycle_cost": 2.0},
    "investment": {"capital_cost_per": {"battery.energy_mwh": 130.0}},
}


@pytest.mark.slow
def test_no_size_on_a_grid_beats_the_one_found():
    best = quietly(CASE, {"investment.optimise": {"battery.energy_mwh": [5, 60]}}).investment.best
    sizes = np.arange(5, 61, 5)
    npvs = [quietly(CASE, {"battery.energy_mwh": size}).investment.npv.mean for size in sizes]
    assert best.converged and best.iterations < len(sizes) and 0 < np.argmax(npvs) < len(sizes) - 1
    assert best.npv.mean >= max(npvs) * (1 - 2e-3)
    assert best.sizes["battery.energy_mwh"] == pytest.approx(sizes[np.argmax(npvs)], abs=5)
    assert best.gain.mean == pytest.approx(best.npv.mean - npvs[0])
