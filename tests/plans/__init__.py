"""The commands that reach MongoDB for common statements, kept as text that a reviewer can read."""
