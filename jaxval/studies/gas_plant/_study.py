"""The gas-plant study: from a case to its result."""

from typing import Any

import numpy as np

from jaxval.engine._forward import Model
from jaxval.engine._value import Valuation
from jaxval.markets._history import load_prices
from jaxval.markets.forwards._anchoring import Anchoring, anchor
from jaxval.markets.vecm._greeks import BY_PRICE
from jaxval.markets.vecm._parts import PRICES
from jaxval.studies.gas_plant._case import GasPlantCase
from jaxval.studies.gas_plant._greeks import name_plant_greeks, plant_parameters
from jaxval.studies.gas_plant._history import value_history
from jaxval.studies.gas_plant._presentation import present_history, present_simulation
from jaxval.studies.gas_plant._prices import PriceModel, price_model
from jaxval.studies.gas_plant._result import GasPlantResult, PlantFigures
from jaxval.studies.gas_plant._valuation import FittedPlant, Method, complete, fit_plant, plant_bounds
from jaxval.valuation._figures import reported
from jaxval.valuation._gammas import gammas
from jaxval.valuation._hedge import Hedge, hedge

CASE = GasPlantCase


def run(case: GasPlantCase) -> GasPlantResult:
    if case.model.kind == "history":
        return _run_history(case)
    settings, prices = case.valuation, price_model(case)
    market, fitted, valuation, hedging = _value(case, prices, settings.greeks)
    bounds = plant_bounds(settings.bound_paths)
    found = complete(fitted, valuation, settings.sampling, prices.dates, bounds, settings.control_variates, market)
    greeks = found.greeks if settings.greeks else None
    figures = PlantFigures(
        **vars(found) | {"greeks": greeks and reported(greeks)},
        hedge=hedging,
        gammas=gammas(case.model_copy(update={"model": prices.model}), _greek_samples),
        parameter_risk=prices.risk(greeks) if greeks else None,
        diagnostics=prices.diagnostics,
    )
    presentation = present_simulation(case, prices, fitted, figures, valuation.samples["cash"])
    return GasPlantResult(model=prices.model, presentation=presentation, **vars(figures))


def _run_history(case: GasPlantCase) -> GasPlantResult:
    assert case.data is not None
    hourly = load_prices(case.data, "hour")
    figures, schedule = value_history(case.plant.build(), hourly, case.valuation.rate, case.valuation.greeks)
    return GasPlantResult(model=case.model, presentation=present_history(case, figures, schedule), **vars(figures))


def _value(
    case: GasPlantCase, prices: PriceModel, greeks: bool, keep_greeks: bool = False
) -> tuple[Anchoring, FittedPlant, Valuation, Hedge | None]:
    settings, sampling = case.valuation, case.valuation.sampling
    market = anchor(prices.process, case.forwards, prices.days, sampling)
    method = Method(settings.information, settings.basis, settings.degree, settings.fit_paths)
    fitted = fit_plant(market.process, case.plant.build(), prices.hours_a_day, settings.rate, sampling, method)
    parameters = prices.parameters if greeks else None

    def chosen(model: Model) -> dict[str, Any]:
        own = plant_parameters(model.asset) if greeks else {}
        return market.greeks(model.process.process, parameters) | own  # type: ignore[attr-defined]

    keep_greeks |= bool(market.curves)
    valuation = fitted.value(sampling, chosen, control_variates=settings.control_variates, keep_greeks=keep_greeks)
    return market, fitted, *hedge(valuation, market, parameters, case.currency)


def _greek_samples(case: GasPlantCase) -> dict[str, np.ndarray]:
    samples = _value(case, price_model(case), True, keep_greeks=True)[2].samples
    for name in BY_PRICE:
        if (draws := samples.pop(f"model.{name}", None)) is not None:
            draws = draws.reshape(len(PRICES), -1, 2, draws.shape[-1]) if name == "seasonal" else draws
            samples |= {f"model.{name}.{price}": part for price, part in zip(PRICES, draws, strict=True)}
    return name_plant_greeks(samples, case.plant.build())
