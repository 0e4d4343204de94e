"""Measurements and long checks. Each runs as `python -m benchmarks.NAME`, and starts its own servers."""
