"""Every input that has a Greek has a bar, however the case gives it."""

import pytest
from markets.hourly_market import market, quietly

PRICE = market()["price"]


def bars(result):
    (layer,) = result.presentation.charts["greeks"].layers
    return dict(zip(layer.names, layer.values, strict=True))


def test_an_input_of_zero_and_one_left_to_its_default_are_drawn():
    contract = {"side": "buyer", "price": 40.0}
    data = {"price": PRICE, "output": market()["output"]}
    result = quietly({"study": "ppa", "data": data, "contract": contract, "valuation": {"greeks": True}})
    greeks = {key: greek.mean for key, greek in result.greeks.items()}
    expected = {"contract.price": 0.4 * greeks["contract.price"], "contract.share": 0.01 * result.value.mean}
    expected["data.price"] = 0.01 * PRICE.mean() * result.volume_mwh.mean
    assert bars(result) == pytest.approx(expected | {"valuation.rate (+0.01)": 0.01 * greeks["valuation.rate"]})


def test_a_series_rises_by_a_share_of_its_mean():
    case = {"study": "gas-plant", "data": {"power": PRICE, "gas": 15.0, "carbon": 20.0}, "model": {"kind": "history"}}
    result = quietly(case | {"plant": {"min_mw": 20, "max_mw": 50, "efficiency": 0.5}, "valuation": {"greeks": True}})
    assert bars(result)["data.power"] == pytest.approx(0.01 * PRICE.mean() * result.energy_mwh.mean)
