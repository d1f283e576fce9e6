"""The ppa study: a contract settled on history, or valued on joint simulations of price and output."""

from jaxval.markets._history import load_market
from jaxval.studies.ppa._case import PpaCase
from jaxval.studies.ppa._history import on_history, output_series
from jaxval.studies.ppa._market import JointFit
from jaxval.studies.ppa._presentation import present
from jaxval.studies.ppa._result import PpaResult, exported
from jaxval.studies.ppa._simulation import figures_of, simulate_case

CASE = PpaCase


def run(case: PpaCase) -> PpaResult:
    if case.model.kind == "history":
        figures, settlement = on_history(case)
        return PpaResult(model=case.model, presentation=present(case, figures, settlement), **vars(figures))
    history = load_market(case.data, output_series(case))
    if "output" in history:
        history = history.assign(output=exported(history["output"]))
    fit = JointFit.of(history, case.model)
    found = simulate_case(case, fit, case.valuation.greeks)
    figures = figures_of(case, fit, found)
    return PpaResult(model=fit.model, presentation=present(case, figures, found), **vars(figures))
