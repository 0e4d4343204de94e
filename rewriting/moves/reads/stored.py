"""A collection or a view, as a read is planned against it."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from rewriting.filters.indexes import Index
from rewriting.moves.inverting import Inverter
from rewriting.moves.move_set import MoveSet, Stage
from rewriting.moves.reads.layouts import KeyLayout


@dataclass(frozen=True, slots=True)
class StoredCollection:
    """The collection behind a name, with its moves and indexes."""

    name: str
    """For a view, the collection under it."""
    moves: MoveSet
    indexes: Sequence[Index] = ()
    """The stored indexes. They only choose between plans, so they may be out of date."""
    view: Sequence[Stage] = ()
    collation: Mapping[str, Any] | None = None
    """Set only for a view."""
    is_time_series: bool = False
    """In a time series, `_id` need not be unique."""
    inverter: Inverter | None = None
    layout: KeyLayout | None = None
    declared: Sequence[Index] = ()
    """The application's indexes, which `indexes` stand for. Given only for a statement with a hint or a search."""


Resolver = Callable[[str], StoredCollection | None]
"""From a name in the read's database. None if moves make no difference to it."""


def no_others(name: str) -> None:
    """The resolver of a read that names one collection."""
