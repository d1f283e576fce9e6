"""A power contract's table."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from jaxval._schema import Positive, Section
from jaxval.assets._contract import Contract, Kind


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
        self.build()
        return self

    def filled(self) -> Self:
        """With the defaults that have a Greek written out."""
        share = None if self.volume_mw else self.share or 1.0
        return self.model_copy(update={"price": self.price or 0.0, "share": share})

    def build(self, output: str | None = None) -> Contract:
        return Contract(**dict(self), output=output)
