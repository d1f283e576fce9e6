"""How far a position's Greeks move under a rival policy (see `engine/_policy_error.py`).

A study fits one rival, and compares it on a few paths with the programs that the valuation has already compiled.
"""

import dataclasses

from jaxval._estimate import Estimate
from jaxval.engine._policy_error import TILTS, rival_sampling
from jaxval.engine._training import train, training_paths, training_shocks
from jaxval.markets._market import Monitor
from jaxval.markets.forwards._anchoring import Anchoring
from jaxval.valuation._accounts import Accounts
from jaxval.valuation._position import Position
from jaxval.valuation._simulation import Holding, simulate_holdings
from jaxval.valuation.positions._battery import BatteryPosition

_SHARE_OF_PATHS, _FEWEST_PATHS = 32, 256


def policy_shifts(
    positions: list[Position],
    holdings: list[Holding],
    anchoring: Anchoring,
    accounts: Accounts,
    monitor: Monitor | None,
) -> list[dict[str, Estimate]]:
    """By case key, each position's Greeks under the rival less those under its own policy."""
    if not any(map(_has_weighty_policy, positions)):
        return [{} for _ in positions]
    sampling = anchoring.sampling
    drawing = rival_sampling(sampling, 0)

    def rival(position: Position, holding: Holding) -> Holding:
        if not _has_weighty_policy(position):
            return holding
        paths = (anchoring.process, anchoring.steps, position.fit_paths, drawing)
        shocks = None if holding.policy.responses is None else training_shocks(*paths)
        observations, basis = position.view.paths(training_paths(*paths)), holding.policy.basis
        policy = train(holding.asset, observations, sampling, basis, shocks=shocks, tilt=TILTS[0])
        return holding._replace(policy=policy)

    paths = min(sampling.paths, max(2 ** (sampling.paths // _SHARE_OF_PATHS).bit_length() // 2, _FEWEST_PATHS))
    few = dataclasses.replace(sampling, paths=paths)
    own, other = (
        [
            run.means.get("greeks", {})
            for run in simulate_holdings(anchoring.process, each, few, "Trying another policy", accounts, monitor)
        ]
        for each in (holdings, list(map(rival, positions, holdings)))
    )

    def by_key(position: Position, own: dict[str, Estimate], other: dict[str, Estimate]) -> dict[str, Estimate]:
        shifts = {key: other[key] - greek for key, greek in own.items()}
        if not anchoring.curves:
            return position.name_greeks(shifts)
        # With quotes, the model's Greeks are taken on hedged cash, which this comparison lacks.
        deltas = {
            quote.key: shifts[f"forwards.{name}"][row]
            for name, curve in anchoring.curves.items()
            for row, quote in enumerate(curve.quotes)
        }
        return deltas | position.name_greeks({key: shift for key, shift in shifts.items() if position.owns(key)})

    return [by_key(*each) if _has_weighty_policy(each[0]) else {} for each in zip(positions, own, other, strict=True)]


def _has_weighty_policy(position: Position) -> bool:
    """A battery schedules each day on known prices, and its policy only values the charge at midnight."""
    return position.fit_paths > 0 and not isinstance(position, BatteryPosition)
