"""Summaries of collections and their partitions, kept current. Internal: not a public API."""
