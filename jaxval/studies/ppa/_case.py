"""The tables of a ppa case."""

from typing import Annotated, Literal, Self

from pydantic import Field, Tag, model_validator

from jaxval._schema import Positive, Section
from jaxval.assets._power_contract import Kind, PowerContract
from jaxval.cases._hourly_case import BY_KIND, HistorySection, HourlyCase, HourlyValuationSection
from jaxval.data._spec import SeriesSpec
from jaxval.distributions._copula_families import Family
from jaxval.markets.merit_order._sites import MonthlyCopulas, Technology
from jaxval.markets.merit_order._tables import MeritOrderData, MeritOrderSection


class ContractData(MeritOrderData):
    """The market and the plant. History needs only `price` and `output`, and keeps the finer of their steps."""

    output: SeriesSpec | None = None
    """The plant's output, as power or energy. A baseload contract can do without."""


class ContractSection(Section):
    """The contract. The seller is the producer, who is paid the fixed price."""

    kind: Kind = "pay-as-produced"
    """"pay-as-produced" and "baseload" swap the market price for `price`, on the output or on `volume_mw`.
    "cfd" does so on the output, with the market price held between `floor` and `cap`.
    "collar" holds the seller's price between them."""
    side: Literal["buyer", "seller"]
    """Whose value is reported."""
    price: float | None = None
    """What the buyer pays per MWh: the fixed price or strike. For a collar it is a premium, by default zero."""
    volume_mw: Positive | None = None
    """The flat volume of a baseload contract."""
    share: Annotated[float, Field(gt=0)] | None = None
    """The share of the output under contract, by default 1."""
    floor: float | None = None
    """Per MWh, for "cfd" and "collar"."""
    cap: float | None = None
    """Per MWh, for "cfd" and "collar"."""
    settle_negative_hours: bool = True
    """If false, nothing is settled while the market price is below zero."""

    @model_validator(mode="after")
    def _check_terms(self) -> Self:
        if self.price is None and self.kind != "collar":
            hint = ' For a floor and a cap with no strike, set kind = "collar".' if self.kind == "cfd" else ""
            raise ValueError(f"a {self.kind} contract needs a `price` per MWh. Add one.{hint}")
        if self.kind == "baseload" and (self.volume_mw is None or self.share is not None):
            raise ValueError("a baseload contract has a flat volume. Give `volume_mw`, and no `share`.")
        if self.kind != "baseload" and self.volume_mw is not None:
            raise ValueError(f"a {self.kind} contract follows the output. Remove `volume_mw`; `share` takes a part.")
        if self.share is not None and self.share > 1:
            raise ValueError(f"share must be at most 1, such as 0.7 for 70%, but is {self.share:g}.")
        limited = self.floor is not None or self.cap is not None
        if limited and self.kind not in ("cfd", "collar"):
            raise ValueError(f'a {self.kind} contract has no floor or cap. Set kind to "cfd" or "collar".')
        if self.kind == "collar" and not limited:
            raise ValueError("a collar needs a `floor`, a `cap` or both. Add one.")
        if self.floor is not None and self.cap is not None and self.floor > self.cap:
            raise ValueError(f"floor ({self.floor:g}) is above cap ({self.cap:g}). Swap them.")
        return self

    def filled(self) -> Self:
        """With the defaults that have a Greek written out."""
        share = None if self.volume_mw else self.share or 1.0
        return self.model_copy(update={"price": self.price or 0.0, "share": share})

    def build(self, blur: float = 1.0) -> PowerContract:
        size, buyer = self.volume_mw or self.share or 1.0, self.side == "buyer"
        terms = (self.price or 0.0, size, self.floor, self.cap, blur)
        return PowerContract(self.kind, buyer, self.settle_negative_hours, *terms)


class JointSection(MeritOrderSection):
    """The price model, and the copulas that tie the plant's output to its fleet's. What is left out is fitted."""

    technology: Technology | None = None
    """"wind" or "solar". By default a plant that produces nothing at night is solar."""
    copula: Family | None = None
    """A family for every month, in place of the one that AIC chooses or `copulas` gives."""
    copulas: MonthlyCopulas = Field(default_factory=dict)
    """Copulas by calendar month, from "1" to "12"."""
    dependence_shift: Annotated[float, Field(ge=-2, le=2)] = 0.0
    """Added to Kendall's tau of every copula, as far as its family allows."""


class ValuationSection(HourlyValuationSection):
    """How the contract is valued. On history only `rate` and `greeks` apply."""

    confidence: Annotated[float, Field(ge=0.5, lt=1)] = 0.95
    """The confidence of the cash flow at risk."""


ModelSection = Annotated[
    Annotated[HistorySection, Tag("<history>")] | Annotated[JointSection, Tag("<merit-order>")], BY_KIND
]


class PpaCase(HourlyCase):
    """A power purchase agreement on known or simulated prices and output."""

    data: ContractData
    model: ModelSection = Field(default_factory=HistorySection)
    contract: ContractSection
    valuation: ValuationSection = Field(default_factory=ValuationSection)

    @model_validator(mode="after")
    def _check_output(self) -> Self:
        if self.data.output is None and self.contract.kind != "baseload":
            raise ValueError(f"data.output: a {self.contract.kind} contract settles on the plant's output. Add it.")
        return self
