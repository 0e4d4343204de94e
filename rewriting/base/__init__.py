"""What the rest of the rewriting builds on: errors, limits and caches."""
