"""The nodes of a physical plan. Each runs its part of a read, and describes it for `explain`."""
