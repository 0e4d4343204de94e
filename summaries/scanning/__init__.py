"""Full scans of collections, and the estimates that MongoDB gives without one."""
