"""The position of each class of asset. A new kind of asset is added here."""

import pkgutil
from typing import TYPE_CHECKING, TypeAlias

from jaxval._errors import InputError
from jaxval._fingerprint import is_ours
from jaxval._types import Unchecked
from jaxval.engine._asset import Asset
from jaxval.engine._asset_checks import check_model
from jaxval.markets._known import KnownMarket
from jaxval.markets._market import Market
from jaxval.markets._own import OwnMarket
from jaxval.valuation._position import Position
from jaxval.valuation._settings import Settings
from jaxval.valuation.positions._own import OwnPosition

if TYPE_CHECKING:
    from jaxval.assets.battery._battery import Battery
    from jaxval.assets.contract._contract import Contract
    from jaxval.assets.plant._plant import Plant
    from jaxval.assets.stocks._storage import Storage
    from jaxval.assets.stocks._swing import Swing

AnyAsset: TypeAlias = "Plant | Battery | Contract | Storage | Swing | Asset"
# By the asset's class: its position, which is imported when first used, and the table that holds it in its own study.
POSITIONS = {
    "Plant": ("_plant:PlantPosition", "plant"),
    "Battery": ("_battery:BatteryPosition", "battery"),
    "Contract": ("_contract:ContractPosition", "contract"),
    "Storage": ("_storage:StoragePosition", "storage"),
    "Swing": ("_swing:SwingPosition", "swing"),
    "Asset": ("_own:OwnPosition", "asset"),
}


def kind_of(asset: object) -> tuple[type[Position], str]:
    for kind in filter(is_ours, type(asset).__mro__):
        if kind.__name__ in POSITIONS:
            position, key = POSITIONS[kind.__name__]
            return pkgutil.resolve_name(f"{__package__}.{position}"), key
    raise InputError(f"An asset must be one of {', '.join(POSITIONS)}, but this is a {type(asset).__name__}.")


def position_of(asset: Unchecked, key: str, market: Market, settings: Settings) -> Position:
    kind = kind_of(asset)[0]
    own = {"bare": market.bare} if kind is OwnPosition and isinstance(market, OwnMarket) else {}
    position = kind(asset, key, market.calendar, settings, market.observed, isinstance(market, KnownMarket), **own)
    position.check_market(market.model.kind)
    if kind is OwnPosition:
        check_model(position.view.process(market.process), asset, len(market.dates))
    return position
