"""Tables that the cases of all studies share."""

from jaxval._schema import Section


class Case(Section):
    """A whole case. Each study adds its own tables."""

    study: str
    """The study that is run. It stands above the first table."""
    name: str | None = None
    """A title for the summary and the report."""
    currency: str = "EUR"
    """A label for sums of money; nothing is converted."""
