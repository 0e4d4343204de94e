"""Conjunctive queries across collections, run by DuckDB. The main path imports this package only when one is asked."""
