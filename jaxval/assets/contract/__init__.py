"""Power contracts, and the park behind one."""
