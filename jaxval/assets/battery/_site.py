"""A grid connection that a battery shares with a solar or wind park."""

import equinox as eqx
from jaxtyping import Float

from jaxval._parameters import Numbers, parameter, require


class Site(eqx.Module):
    """A park behind the same connection as a battery. Its output may be stored, exported or curtailed.

    Args:
        export_mw: The most that leaves the site. By default there is no limit.
        import_mw: The most that enters it; 0 if the battery may charge only from the park. By default no limit.
        output: The market's series that holds the park's output, in MW, such as "output" or "output.NAME".
            None for a connection that limits a battery alone.

    Example:
        >>> battery = jaxval.Battery(10, 20, 0.9, site=jaxval.Site(export_mw=12, import_mw=0))
    """

    export_mw: Float[Numbers, ""] | None = parameter(default=None)
    import_mw: Float[Numbers, ""] | None = parameter(default=None)
    output: str | None = eqx.field(static=True, default="output")

    def __check_init__(self) -> None:
        require(self.export_mw is None or self.export_mw > 0, "export_mw must be positive.")
        require(self.import_mw is None or self.import_mw >= 0, "import_mw must not be negative.")
