"""What lets a read skip the planner: its shape, the plan cache, and prepared reads."""
