"""The book study: any mix of assets and contracts on the same paths."""
