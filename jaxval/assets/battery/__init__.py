"""A battery and its levels of charge."""
