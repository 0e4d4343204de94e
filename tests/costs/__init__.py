"""Finds cliffs: commands that cost MongoDB far more through the proxy than on the twin. See docs/testing.md."""
