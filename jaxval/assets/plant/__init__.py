"""A gas-fired power plant and its dispatch."""
