"""How the time and memory of a solar park with a battery grow with its years."""

import time
import warnings
from pathlib import Path

import jaxval
from benchmarks.harness import Row, in_fresh_process

DATA = Path(jaxval.__file__).parent / "examples/battery-structural/simulated-market.csv.gz"
COLUMNS = {"price": "price_eur_mwh", "demand": "demand_gw", "wind": "wind_gw", "solar": "solar_gw"}
FEW_YEARS, LIFE = 3, 15


def run(scale: float = 1.0) -> list[Row]:
    paths = max(int(2000 * scale), 128)
    short, life = (in_fresh_process("site", "seconds_for", years, paths) for years in (FEW_YEARS, LIFE))
    work, detail = (
        f"A site's {LIFE} years, {paths:,} paths with Greeks",
        f"{life.answer:.0f} s against {short.answer:.0f} s",
    )
    return [
        Row(work, "", life.peak_gb, "GB", at_most=2),
        Row(work, f"{FEW_YEARS} years", life.answer / short.answer, at_most=1.1 * LIFE / FEW_YEARS, detail=detail),
    ]


def seconds_for(years: int, paths: int) -> float:
    """The processor's time for the whole study, compiling included."""
    jaxval.use_all_cores()
    warnings.simplefilter("ignore", jaxval.JaxvalWarning)
    series = {
        name: {"file": DATA, "column": column} for name, column in (COLUMNS | {"output": "solar_park_mw"}).items()
    }
    case = {
        "study": "battery",
        "data": series | {"timezone": "Europe/Berlin"},
        "model": {"kind": "structural"},
        "site": {"export_mw": 12, "import_mw": 4, "degradation": 0.004},
        "battery": {"power_mw": 10, "energy_mwh": 20, "round_trip_efficiency": 0.9, "ageing_per_year": 0.015},
        "valuation": {"days": 365 * years, "paths": paths, "greeks": True, "bound_paths": 0},
    }
    start = time.process_time()
    jaxval.run(case)
    return time.process_time() - start
