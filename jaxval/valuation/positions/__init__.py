"""Each kind of asset as the valuation sees it."""
