"""The former place of `rewriting.query.reach`."""

from rewriting.query.reach import (
    EVERY_KEY,
    only_selects,
    read_by_expression,
    read_by_filter,
    read_by_stage,
    read_by_stages,
)

__all__ = ["EVERY_KEY", "only_selects", "read_by_expression", "read_by_filter", "read_by_stage", "read_by_stages"]
