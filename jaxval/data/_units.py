"""Units in column names, and their conversion to MW, MWh, m/s and money per MWh."""

import re
from dataclasses import dataclass
from typing import Literal

Quantity = Literal["price", "power", "energy", "speed", "other"]

_WATTS = {"w": 1e-6, "kw": 1e-3, "mw": 1.0, "gw": 1e3, "tw": 1e6}
_MWH = {f"{name}h": size for name, size in _WATTS.items()}
_SPEEDS = {"m/s": 1.0, "m/sec": 1.0, "ms-1": 1.0, "km/h": 1 / 3.6, "kmh": 1 / 3.6, "mph": 0.44704}
_SPEEDS |= dict.fromkeys(["kn", "knot", "knots", "kts"], 1852 / 3600)
# What one of each is in MWh. Carbon stays priced by the tonne.
_PRICED_BY = _MWH | {"therm": 0.0293071, "th": 0.0293071, "mmbtu": 0.293071, "gj": 1 / 3.6}
_PRICED_BY |= dict.fromkeys(["t", "tonne", "tco2", "tco2e"], 1.0)
_HUNDREDTHS = {"ct", "c", "cent", "cents", "p", "pence", "ore", "øre", "öre", "¢", "€ct", "eurct", "rp", "gbx"}
_CURRENCIES = "eur|euro|usd|gbp|aud|cad|nzd|chf|dkk|nok|sek|pln|czk|huf|ron|bgn|jpy|inr|brl"
_MONEY = "|".join([_CURRENCIES, "ct", "cent", "cents", "pence", "ore"])


@dataclass(frozen=True)
class Unit:
    quantity: Quantity
    factor: float


def understand(unit: str) -> Unit | None:
    """None for a unit that we cannot convert."""
    # GBp is pence, which only its letter case tells from pounds.
    text = re.sub(r"[\s^]", "", unit.replace("GBp", "p").casefold().replace(" per ", "/")).replace("mwh/h", "mw")
    tables: dict[Quantity, dict[str, float]] = {"power": _WATTS, "energy": _MWH, "speed": _SPEEDS}
    for quantity, sizes in tables.items():
        if text in sizes:
            return Unit(quantity, sizes[text])
    money, _, per = text.partition("/")
    if per in _PRICED_BY and (money in _HUNDREDTHS or re.fullmatch(r"[a-z]{2,4}|[a-z]{0,2}[€$£¥]|zł", money)):
        return None if money in _MWH else Unit("price", (0.01 if money in _HUNDREDTHS else 1.0) / _PRICED_BY[per])
    return None


def currency_of(unit: str) -> str | None:
    """The code of the currency in a price's unit, where it is plain."""
    money = unit.partition("/")[0].strip().casefold()
    named = {"€": "EUR", "euro": "EUR", "£": "GBP", "p": "GBP", "pence": "GBP"}
    return named.get(money) or (money.upper() if re.fullmatch(_CURRENCIES, money) else None)


def unit_in(name: str) -> str | None:
    """The unit that a column's name gives, as in "Price [EUR/MWh]", "Load in MW" or "wind_kw"."""
    for bracketed in re.findall(r"[\[(]([^\[\]()]*)[\])]", name):
        for part in (bracketed, *bracketed.split(",")):
            if understand(part):
                return part.strip()
    if (ratio := re.search(r"[^\s_\[(]+ ?/ ?[^\s_\])]+", name)) and understand(ratio[0]):
        return ratio[0]
    words = re.findall(r"[^\W_]+|[€$£]", name.casefold())
    text = " ".join(words)
    if priced := re.search(rf"(?:^| )({_MONEY}|[€$£]|p)(?: per)? ({'|'.join(_PRICED_BY)})\b", text):
        return f"{priced[1] if priced[1] in _HUNDREDTHS else priced[1].upper()}/{_spelt(priced[2])}"
    if re.search(r" (ms|m s|mps)$", text):
        return "m/s"
    if re.search(r"price|preis|prix|cost", text):
        return None
    # "Turbine 2 MW" names a rating, and "per MWh" a price.
    for before, word in reversed(list(zip(["", *words], words, strict=False))):
        rating = before.isdigit() and re.search(rf"\d {word}", name.casefold())
        if len(word) > 1 and word in _WATTS | _MWH | {"kmh": 0, "mph": 0, "knots": 0} and before != "per":
            if rating or word == "tw":
                continue
            return _spelt(word)
    return None


def _spelt(word: str) -> str:
    if word in _WATTS | _MWH:
        return word.upper().replace("K", "k").replace("H", "h")
    return word
