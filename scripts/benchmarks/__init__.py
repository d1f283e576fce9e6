"""One module a piece of work, each with a `run(scale)` that returns rows."""
