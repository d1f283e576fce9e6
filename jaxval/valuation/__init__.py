"""Assets on a market: policy, value, bounds, Greeks, hedge and risk, written once."""
