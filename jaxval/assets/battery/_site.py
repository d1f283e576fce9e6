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
        park_scale: The park's size, as a multiple of that series.
        degradation: The share of its output that the park loses each year, compounded from the first day.

    Example:
        >>> battery = jaxval.Battery(10, 20, 0.9, site=jaxval.Site(export_mw=12, import_mw=0))
    """

    export_mw: Float[Numbers, ""] | None = parameter(default=None)
    import_mw: Float[Numbers, ""] | None = parameter(default=None)
    output: str | None = eqx.field(static=True, default="output")
    park_scale: Float[Numbers, ""] | None = parameter(default=None, kw_only=True)
    degradation: Float[Numbers, ""] | None = parameter(default=None, kw_only=True)

    def __check_init__(self) -> None:
        require(self.export_mw is None or self.export_mw > 0, "export_mw must be positive.")
        require(self.import_mw is None or self.import_mw >= 0, "import_mw must not be negative.")
        require(self.park_scale is None or self.park_scale >= 0, "park_scale must not be negative.")
        share = self.degradation
        require(share is None or (share >= 0) & (share < 1), "degradation must be a share, such as 0.005 for 0.5%.")
        of_park = self.park_scale is not None or self.degradation is not None
        require(self.output is not None or not of_park, "park_scale and degradation need a park: give its output.")
