"""The position of each class of asset. A new kind of asset is added here."""

from jaxval._errors import InputError
from jaxval._types import Unchecked
from jaxval.assets.battery._battery import Battery
from jaxval.assets.contract._contract import Contract
from jaxval.assets.plant._plant import Plant
from jaxval.assets.stocks._storage import Storage
from jaxval.assets.stocks._swing import Swing
from jaxval.engine._asset import Asset
from jaxval.engine._asset_checks import check_model
from jaxval.markets._known import KnownMarket
from jaxval.markets._market import Market
from jaxval.markets._own import OwnMarket
from jaxval.valuation._position import Position
from jaxval.valuation._settings import Settings
from jaxval.valuation.positions._battery import BatteryPosition
from jaxval.valuation.positions._contract import ContractPosition
from jaxval.valuation.positions._own import OwnPosition
from jaxval.valuation.positions._plant import PlantPosition
from jaxval.valuation.positions._storage import StoragePosition
from jaxval.valuation.positions._swing import SwingPosition

AnyAsset = Plant | Battery | Contract | Storage | Swing | Asset
# With the table that holds each in its own study.
POSITIONS: dict[type, tuple[type[Position], str]] = {
    Plant: (PlantPosition, "plant"),
    Battery: (BatteryPosition, "battery"),
    Contract: (ContractPosition, "contract"),
    Storage: (StoragePosition, "storage"),
    Swing: (SwingPosition, "swing"),
    Asset: (OwnPosition, "asset"),
}


def kind_of(asset: object) -> tuple[type[Position], str]:
    for kind, position in POSITIONS.items():
        if isinstance(asset, kind):
            return position
    names = ", ".join(kind.__name__ for kind in POSITIONS)
    raise InputError(f"An asset must be one of {names}, but this is a {type(asset).__name__}.")


def position_of(asset: Unchecked, key: str, market: Market, settings: Settings) -> Position:
    kind = kind_of(asset)[0]
    own = {"bare": market.bare} if kind is OwnPosition and isinstance(market, OwnMarket) else {}
    position = kind(asset, key, market.calendar, settings, market.observed, isinstance(market, KnownMarket), **own)
    position.check_market(market.model.kind)
    if kind is OwnPosition:
        check_model(position.view.process(market.process), asset, len(market.dates))
    return position
