"""The battery study: the best schedule on history, or a value on the merit-order model."""

from jaxval.markets.merit_order._fit import fit_merit_order
from jaxval.studies.battery._case import BatteryCase
from jaxval.studies.battery._history import measure_grid, on_history
from jaxval.studies.battery._presentation import present
from jaxval.studies.battery._result import BatteryResult
from jaxval.studies.battery._simulation import figures_of, simulate_case

CASE = BatteryCase


def run(case: BatteryCase) -> BatteryResult:
    if case.model.kind == "history":
        figures, schedule = on_history(case)
        return BatteryResult(model=case.model, presentation=present(case, figures, schedule), **vars(figures))
    fit = fit_merit_order(case.data, case.model)
    found = simulate_case(case, fit, case.valuation.greeks)
    measure_grid(case.battery, found.grid, fit.history["price"])
    figures = figures_of(found, fit)
    return BatteryResult(model=fit.model, presentation=present(case, figures, found.schedule, found), **vars(figures))
