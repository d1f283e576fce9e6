"""The shipped book against its positions valued one by one, as whole runs once all is compiled."""

import tomllib
import warnings

import jaxval
from benchmarks.harness import Row, timed
from jaxval.cases._examples import examples

PLANT = {"kind": "gas-plant", "min_mw": 20, "max_mw": 50, "efficiency": 0.55, "starts": [{"hours": 1, "cost": 2000}]}


def run(scale: float = 1.0) -> list[Row]:
    warnings.simplefilter("ignore", jaxval.JaxvalWarning)
    names = [*tomllib.loads(examples()["book"].read_text())["assets"], "turbine"]
    shared = {"scenarios": None, "assets.turbine": PLANT, "valuation.paths": int(2000 * scale)}

    def seconds(*kept: str) -> float:
        settings = shared | {f"assets.{name}": None for name in names if name not in kept}
        return timed(lambda: jaxval.run("book", settings), 1).seconds

    together, apart = seconds(*names), sum(map(seconds, names))
    detail = f"{together:.1f} s against {apart:.1f} s"
    return [Row("A book of four positions", "four runs", apart / together, at_least=1, detail=detail)]
