"""`load --split shape`: one collection for each set of paths that documents have."""

import hashlib
import json
from collections.abc import Iterable
from typing import Any, Final

from summaries.partitions.shapes import shape_of

MAX_COLLECTIONS: Final = 256
"""A limit, since keys that are data, such as dates, would give nearly every document a shape of its own."""


class ShapeSplit:
    """A collection's name follows from its shape alone, so a later load adds to the same collections."""

    def __init__(self, name: str, depth: int, existing: Iterable[str] = ()) -> None:
        self._prefix = f"{name}_shape_"
        self._depth = depth
        self._known: dict[frozenset[str], str] = {}
        self._collections = {each for each in existing if each.startswith(self._prefix)}
        self.glob = f"{self._prefix}*"

    def collection_for(self, document: dict[str, Any]) -> str:
        shape = shape_of(document, self._depth)
        if shape not in self._known:
            name = self._prefix + hashlib.sha256(json.dumps(sorted(shape)).encode()).hexdigest()[:8]
            if name not in self._collections and len(self._collections) >= MAX_COLLECTIONS:
                return f"{self._prefix}other"
            self._collections.add(name)
            self._known[shape] = name
        return self._known[shape]
