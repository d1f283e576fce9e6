"""One study a job: each joins data, fit, asset and engine into a typed result."""
