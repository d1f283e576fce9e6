"""Make the ppa example's data: the SIMULATED market of the market-value example, with a 50 MW wind farm in it.

python scripts/examples/market_value.py
python scripts/examples/ppa.py
"""

from pathlib import Path

import numpy as np
import pandas as pd

EXAMPLES = Path(__file__).parents[2] / "jaxval" / "examples"
POWER_CURVE = ([3, 4, 6, 8, 10, 12, 13.5, 25], [0, 1.6, 7.6, 19.2, 37, 48.4, 50, 50])
# From 10 m to a hub at 100 m.
SHEAR = 10**0.14


def main() -> None:
    market, wind = (
        pd.read_csv(EXAMPLES / "market-value" / f"simulated-{name}.csv.gz", index_col=0) for name in ("market", "wind")
    )
    market["farm_mw"] = np.interp(SHEAR * wind["plain_ms"][market.index], *POWER_CURVE, right=0).round(1)
    market.to_csv(EXAMPLES / "ppa" / "simulated-market.csv.gz", compression={"method": "gzip", "mtime": 0})


if __name__ == "__main__":
    main()
