"""History in, process out: likelihoods, posteriors and statistical tests."""
