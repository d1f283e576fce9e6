"""The storage study: what a gas store earns."""
