"""From a read to its plan: what is worth learning first, the choice among plans, and plans kept for known shapes."""
