"""The predicates of an ontology. DLGP tells them apart by name and arity, and a rewriting by one string."""

from collections.abc import Mapping
from typing import Final, Self

ALWAYS: Final = "#always"
"""A predicate of no arguments that always holds. It is the body of a query with no atom."""
NEVER: Final = "#never"
"""Never holds: the body of a query that equates two different values."""
TOP: Final = "#top"
"""Holds of everything, where `@top` names no other predicate for that."""
EQUALS: Final = "#equals"


class Vocabulary:
    """Names predicates. The first arity of a name keeps the bare name, and internal predicates begin with `#`."""

    def __init__(self) -> None:
        self._by_name: dict[str, dict[int, str]] = {}
        self._arities: dict[str, int] = {}

    @property
    def arities(self) -> Mapping[str, int]:
        return self._arities

    def names(self) -> list[str]:
        return list(self._by_name)

    def arities_of(self, name: str) -> list[int]:
        return list(self._by_name.get(name, ()))

    def predicate(self, name: str, arity: int) -> str:
        """Adds the predicate if it is new."""
        known = self._by_name.setdefault(name, {})
        if arity not in known:
            predicate = f"{name}/{arity}" if name.startswith("#") else name
            while predicate in self._arities:
                predicate += f"/{arity}"
            known[arity] = predicate
            self._arities[predicate] = arity
        return known[arity]

    def copy(self) -> Self:
        other = type(self)()
        other._by_name = {name: dict(known) for name, known in self._by_name.items()}
        other._arities = dict(self._arities)
        return other
