"""States, allowed moves and cash flows. Assets know no price model."""
