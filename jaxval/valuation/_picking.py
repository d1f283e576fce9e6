"""Which of a market's parameters get a Greek."""

import re
from collections.abc import Callable
from typing import Any, Literal

from jaxval._types import PyTree
from jaxval.markets._market import Market

# Known prices, a user's own process, spot prices, and the levels of volatility from which vegas are made.
_PRICE_OR_VOLATILITY = re.compile(
    r"(data|paths)(\..*)?|model|.*\.(spot|omega|variance|constant|covariance|\w*volatility)"
)


def picker(market: Market, greeks: bool | Literal["market"]) -> Callable[[PyTree], dict[str, PyTree]]:
    """Picks leaves from the market's process, as `valuation.greeks` asks."""

    def pick(process: Any) -> dict[str, PyTree]:
        leaves = market.pick_parameters(process) if greeks else {}
        return {key: leaf for key, leaf in leaves.items() if greeks is True or _PRICE_OR_VOLATILITY.fullmatch(key)}

    return pick
