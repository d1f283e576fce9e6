"""The ppa study: what a power purchase agreement is worth to either side."""
