"""Quotes that overlap, contradict, reach beyond the horizon or come in files."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxval._errors import InputError, collect_warnings
from jaxval._schema import validate
from jaxval.engine._sampling import Sampling
from jaxval.engine._simulate import simulate
from jaxval.markets._delivery_days import DeliveryDays
from jaxval.markets.forwards._anchoring import anchor
from jaxval.markets.forwards._periods import period_named, spelt
from jaxval.markets.forwards._tables import FuelForwardsSection
from jaxval.processes._process import Process

HOURS = pd.date_range("2024-01-01", "2024-06-30 23:00", freq="h", tz="Europe/Berlin")
DAYS = DeliveryDays(HOURS)
PEAK = (HOURS.day_of_week < 5) & (HOURS.hour >= 8) & (HOURS.hour < 20)
SHAPE = 40 + 60 * np.sin(np.arange(len(HOURS)) / 5)


class HourlyPowerDailyGas(Process):
    def inputs(self, steps):
        return DAYS.padded(SHAPE), DAYS.real

    def init(self, noise):
        return None

    def step(self, state, noise, inputs):
        return None, {"power": inputs[0] + inputs[1] * noise[0], "gas": 30 + noise[0]}


def moved(**tables):
    """The expected hourly power and daily gas, the warnings, and the anchoring."""
    with collect_warnings() as warnings:
        market = anchor(HourlyPowerDailyGas(), validate(FuelForwardsSection, tables), DAYS, Sampling(8))
    power, gas = pd.Series(market.expected["power"][DAYS.real], HOURS), pd.Series(market.expected["gas"], DAYS.dates)
    return power, gas, " ".join(warnings), market


@given(st.lists(st.floats(-100, 300), min_size=6, max_size=6))
def test_overlapping_quotes_of_any_sign_are_all_met(prices):
    base = dict(zip(["2024-Q1", "2024-03", "2024-03-31", "2024-W14"], prices, strict=False))
    power, gas, _, _ = moved(power=base, power_peak={"2024-Q1": prices[4]}, gas={"2024-Q2": prices[5]})
    periods = [power[:"2024-03"], power["2024-03"], power["2024-03-31"], power["2024-04-01":"2024-04-07"]]
    periods += [power[PEAK][:"2024-03"], gas["2024-04":]]
    assert [period.mean() for period in periods] == pytest.approx(prices, abs=1e-8)


def test_simulated_paths_have_the_quoted_means_and_empty_slots_stay_zero():
    market = moved(power={"2024-Q1": -5.0}, gas={"2024-Q1": 45.0})[-1]
    paths = {name: np.asarray(drawn) for name, drawn in simulate(market.process, market.steps, 8).items()}
    assert paths["power"][DAYS.real][HOURS.quarter == 1].mean() == pytest.approx(-5, abs=1e-3)
    assert paths["gas"][:91].mean() == pytest.approx(45, abs=1e-3)
    assert not paths["power"][~DAYS.real].any()
    assert [curve.adjustment.proportional for curve in market.curves.values()] == [False, True]


def test_unquoted_days_keep_the_models_prices():
    power, _, warnings, market = moved(power={"2024-Q1": 80.0, "2026": 70.0})
    assert np.array_equal(power["2024-04":], market.unmoved["power"][DAYS.real][HOURS.quarter == 2])
    assert "no quote covers 91 of the 182 days" in warnings
    assert "forwards.power.2026: this adds nothing" in warnings


def test_quotes_beyond_the_horizon():
    _, gas, warnings, _ = moved(gas={"2024": 40.0})
    assert gas.mean() == pytest.approx(40)
    assert "reaches beyond" in warnings
    _, gas, _, _ = moved(gas={"2024": 40.0, "2024-Q3": 30.0, "2024-Q4": 60.0})
    assert gas.mean() == pytest.approx((366 * 40 - 92 * 90) / 182)
    _, gas, warnings, _ = moved(gas={"2024": 90.0, "2024-Q1": 30.0, "2024-Q2": 35.0})
    assert [gas[:"2024-03"].mean(), gas["2024-04":].mean()] == pytest.approx([30, 35])
    assert "forwards.gas.2024: this adds nothing" in warnings


def test_a_redundant_quote_is_announced_and_a_contradictory_one_refused():
    months = {"2024-01": 90.0, "2024-02": 80.0, "2024-03": 60.0}
    quarter = round((744 * 90 + 696 * 80 + 743 * 60) / 2183, 2)
    assert "forwards.power.2024-Q1 follows from" in moved(power={"2024-Q1": quarter} | months)[2]
    with pytest.raises(InputError, match=rf"2024-Q1: the quote of 77 contradicts .*2024-01.*2024-03.* {quarter}"):
        moved(power={"2024-Q1": 77.0} | months)


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"power": {"2024-Q5": 1}}, "not a delivery period"),
        ({"power": {"2024-02-30": 1}}, "not a delivery period"),
        ({"power": {"2024": "high"}}, "must be a number"),
        ({"power": 80}, "must be a table"),
        ({}, "no quote"),
        ({"power_peak": {"2024-01-06": 50}}, "no peak hours"),
        ({"carbon": {"2024": 50}}, "simulates no carbon"),
        ({"gas": {"2024": -5}, "adjustment": "proportional"}, "cannot be scaled"),
        ({"power": {"04/05/2024": 1}}, "not a delivery period"),
        ({"power": {"column": "base"}}, "file: this key is required"),
        ({"power": {"file": "absent.csv"}}, "no file"),
    ],
)
def test_bad_quotes(tables, message):
    with pytest.raises(InputError, match=message):
        moved(**tables)


def test_spellings():
    usual = {"Cal-25": "2025", "Q2 2025": "2025-Q2", "2025Q2": "2025-Q2", "Apr-25": "2025-04", "2025-W01": "2025-W01"}
    usual |= dict.fromkeys(["14/04/2025", "4/14/2025", "14-Apr-25", "April 14, 2025"], "2025-04-14")
    usual |= {"09/2025": "2025-09", "Sept-25": "2025-09"}
    assert {name: spelt(period_named(name)) for name in usual} == usual


def test_files(tmp_path):
    def loaded(**tables):
        return validate(FuelForwardsSection, tables, tmp_path).loaded().tables

    (tmp_path / "q.csv").write_text("# settled\nProduct;Base;Gas\nQ1-24;81,5;\n\n05.04.2024;-3,25;30,1\n")
    tables = loaded(power={"file": "q.csv", "column": "base", "Q1-24": 80}, gas={"file": "q.csv"})
    assert tables == {"power": {"Q1-24": 80, "2024-04-05": -3.25}, "gas": {"2024-04-05": 30.1}}
    with pytest.raises(InputError, match="Name it by `column`"):
        loaded(power={"file": "q.csv"})
    pd.DataFrame({"period": [2025, pd.Timestamp("2024-04-05")], "x": [1.125, 3]}).to_excel(
        tmp_path / "q.xlsx", index=False
    )
    assert loaded(power={"file": "q.xlsx"}) == {"power": {"2025": 1.125, "2024-04-05": 3}}
    (tmp_path / "bad.csv").write_text("period,power\n2025,80\nwinter,90\n")
    with pytest.raises(InputError, match=r"bad\.csv: line 3: 'winter'"):
        loaded(power={"file": "bad.csv"})


def read(folder, text, **keys):
    (folder / "q.csv").write_text(text)
    return validate(FuelForwardsSection, {"gas": {"file": "q.csv"} | keys}, folder).loaded().gas


@pytest.mark.parametrize(
    ("text", "keys"),
    [
        ("sep=;\nperiod;gas\n2025;31,25\n2025-Q1;33\n", {}),
        ("Settled,2024-11-04,\n\nperiod,power,gas\n,EUR/MWh,EUR/MWh\n2025,80,31.25\n2025-Q1,90,33\nSource: EEX\n", {}),
        ("Details,Values,\nperiod,base,TTF\n2025,80,31.25\n2025-Q1,90,33\n", {"column": "TTF"}),
        ("traded,period,price\n2024-11-04,Cal-25,31.25\n2024-11-04,Q1-25,33\n", {}),
        (",0\n2025,31.25\n2025Q1,33\n", {}),
        ("period;gas\n2025;31.250\n2025-Q1;33.000\n", {"decimal": "."}),
    ],
)
def test_layouts_of_a_file(tmp_path, text, keys):
    assert read(tmp_path, text, **keys) == {"2025": 31.25, "2025-Q1": 33}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("period,gas\n2025-04-01,30\n2025-05-01,31\n", "starts of longer periods"),
        ("start,end,gas\n2025-04-07,2025-04-13,30\n2025-04-14,2025-04-20,31\n", "both hold days"),
        ("period,gas\nwinter,35\n2025,30\n", "line 2: 'winter'"),
        ("period,gas\n2025,30,5\n", "more cells than the header"),
        ("2025,30\n2026,31\n", "no header"),
        ("", "no line has"),
    ],
)
def test_a_file_that_could_be_misread_is_refused(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, text)


def test_a_marked_price_and_a_lone_first_of_a_month_are_announced(tmp_path):
    with collect_warnings() as warnings:
        quotes = read(tmp_path, "period,gas\n2025,#VALUE!\n2026,closed\n2027,\n2025-04-01,30\n", missing=["closed"])
    assert quotes == {"2025-04-01": 30}
    assert "missing for '2025', '2026', so" in warnings[0] and "read as a single day" in warnings[1]
