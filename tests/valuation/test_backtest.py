"""The backtest against pandas, and the proof that it sees no later data."""

import json
import tomllib

import numpy as np
import pandas as pd
import pytest
from markets.hourly_market import RESIDUAL

import jaxval
from jaxval._cli import main
from jaxval._keys import dotted
from jaxval.cases._examples import examples

pytestmark = pytest.mark.filterwarnings("ignore::jaxval.JaxvalWarning")

HOURS = pd.date_range("2021-01-01", "2023-12-31 23:00", freq="h", tz="Europe/Berlin")


def history():
    random, hour = np.random.default_rng(0), HOURS.hour.to_numpy()
    demand = 50e3 + 9e3 * np.sin((hour - 7) * np.pi / 12) + random.normal(0, 800, len(HOURS))
    level = np.array([1.0, 2.0, 1.5])[HOURS.year - 2021]
    price = level * ((demand - 25e3) / 400 + random.normal(0, 12, len(HOURS)))
    return pd.DataFrame({"price": price, "demand": demand, "wind": 5e3}, HOURS)


SHAPE = [0.0] * 8 + [1.0] * 12 + [0.0] * 4
TABLES = {
    "study": "ppa",
    "model": {"kind": "merit-order", "residual": RESIDUAL},
    "contract": {"kind": "baseload", "side": "buyer", "price": 0.0, "volume_mw": 1.0, "shape": SHAPE},
    "forwards": {"power": {"2030": 1.0}, "adjustment": "proportional"},
    "valuation": {"paths": 64},
    "backtest": {"history_years": 1},
}


def backtest(frame, **settings):
    case = TABLES | {"data": dict(frame.items())}
    return jaxval.backtest(case, {f"backtest.{key}": value for key, value in settings.items()}).backtest["value"]


def by_day(prices):
    return prices[(prices.index.hour >= 8) & (prices.index.hour < 20)].sum()


@pytest.mark.slow
def test_the_command_sets_each_year_beside_what_it_paid_and_the_year_before(tmp_path, monkeypatch, capsys):
    frame = history()
    frame.to_csv(tmp_path / "market.csv", index_label="time")
    (tmp_path / "case.toml").write_text('study = "ppa"\n[data]\ntimezone = "Europe/Berlin"\n')
    settings = {f"data.{name}.{key}": x for name in frame for key, x in (("file", "market.csv"), ("column", name))}
    settings |= dict(pair for table in TABLES.items() for pair in dotted(*table))
    monkeypatch.setenv("JAXVAL_CACHE_DIR", "off")
    words = [word for key, x in settings.items() for word in ("--set", f"{key}={json.dumps(x)}")]
    assert main(["backtest", str(tmp_path / "case.toml"), "--out", str(tmp_path / "out"), *words]) == 0
    assert "Years between P90 and P10" in capsys.readouterr().out
    record = jaxval.load_result(tmp_path / "out")["backtest"]["value"]
    assert list(record["years"]) == ["2022", "2023"]
    for year, tried in record["years"].items():
        now, before = (frame["price"][str(number)] for number in (year, int(year) - 1))
        ratios = now.groupby(now.index.month).mean() / before.groupby(before.index.month).mean()
        assert tried["model"]["mean"] == pytest.approx(tried["paid"], rel=0.01)
        assert tried["inside"] == (tried["p90"]["mean"] <= tried["paid"] <= tried["p10"]["mean"])
        assert tried["paid"] == pytest.approx(by_day(now))
        assert tried["baseline"] == pytest.approx(by_day(before * ratios[before.index.month].to_numpy()), rel=1e-3)
    misses = [abs(tried["model"]["mean"] - tried["paid"]) for tried in record["years"].values()]
    assert record["error"] == pytest.approx(np.mean(misses))


@pytest.mark.slow
@pytest.mark.parametrize("quotes", [True, False])
def test_no_later_data_is_seen(quotes):
    """All from 2022 on is shuffled within its month, which keeps the monthly means; with no quotes those change too."""
    frame, later = history(), HOURS.year >= 2022
    changed = frame.copy()
    changed[later] = frame[later].groupby([HOURS.year[later], HOURS.month[later]]).sample(frac=1, random_state=0).values
    changed.loc[HOURS.year > 2021 + quotes] *= 3
    first, second = (backtest(each, years=[2022], quotes=quotes).years["2022"] for each in (frame, changed))
    assert abs(second.paid / first.paid - 1) > 0.05
    for figure in ("model", "p90", "p10"):
        assert getattr(second, figure).mean == pytest.approx(getattr(first, figure).mean, rel=1e-6)
    assert second.baseline == pytest.approx(first.baseline)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"data.from": "2022-03-01"}, "two whole calendar years"),
        ({"backtest.years": [2021]}, "Choose from 2022 to 2023"),
        ({"model": {"kind": "history"}, "forwards": None}, "judges a price model"),
    ],
)
def test_what_cannot_be_backtested(settings, message):
    with pytest.raises(jaxval.InputError, match=message):
        jaxval.backtest(TABLES | {"data": dict(history().items())}, settings)


@pytest.mark.slow
def test_a_sites_market_value_on_the_structural_model():
    """The example's market is simulated, so its own model should be near it."""
    data = tomllib.loads(examples()["book"].read_text())["data"]
    data |= {
        name: x | {"file": examples()["book"].parent / x["file"]} for name, x in data.items() if name != "timezone"
    }
    case = {"study": "market-value", "data": data, "model": {"kind": "structural"}, "valuation": {"paths": 64}}
    case["sites"] = {"park": {"output": data["price"] | {"column": "solar_park_mw"}}}
    tried = jaxval.backtest(case, {"backtest.years": [2026]}).backtest["sites.park.market_value"].years["2026"]
    hours = pd.read_csv(data["price"]["file"]).iloc[-8760:]
    assert tried.paid == pytest.approx(np.average(hours["price_eur_mwh"].clip(lower=0), weights=hours["solar_park_mw"]))
    assert abs(tried.model.mean - tried.paid) < tried.p10.mean - tried.p90.mean < 0.4 * tried.paid
