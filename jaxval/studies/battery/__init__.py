"""The battery study: what storage earns from the day-ahead market."""
