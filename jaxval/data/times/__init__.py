"""From what a file says of time to instants."""
