"""The price model of a case: given, fitted, or some of each."""

import datetime
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from jaxval._errors import InputError
from jaxval.processes._vecm import Vecm
from jaxval.studies._charts import Chart
from jaxval.studies.gas_plant._market_build import build_process, filled_in, missing_keys
from jaxval.studies.gas_plant._market_greeks import greek_unit, market_parameters, name_greeks
from jaxval.studies.gas_plant._market_section import VecmSection

__all__ = ["Market", "VecmSection", "greek_unit", "market_parameters", "name_greeks", "resolve_market"]


@dataclass(frozen=True)
class Market:
    process: Vecm
    model: VecmSection
    diagnostics: Any = None
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)
    charts: dict[str, Chart] = field(default_factory=dict)
    assumptions: list[str] = field(default_factory=list)
    # Names from `name_greeks`, and the estimation covariance of their flattened arrays. None if nothing was fitted.
    covariance: tuple[tuple[str, ...], np.ndarray] | None = None


def resolve_market(section: VecmSection, history: pd.DataFrame | None, start: datetime.date, rate: float) -> Market:
    """`history` has daily columns power, gas and carbon without gaps; `start` is the first delivery day."""
    if missing := missing_keys(section, history is not None):
        raise InputError(f"The model lacks {', '.join(missing)}. Give them, or add a [data] table to fit them to.")
    process = build_process(section, start)
    return Market(process, filled_in(section, process, section.volatility.chosen()[0], section.shocks.chosen()[0]))
