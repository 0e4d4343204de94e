"""Sets of paths that a pipeline reads, and the tree of inferable keys that must be written for them."""

from __future__ import annotations

from collections.abc import Iterable, Set
from typing import Final

Path = tuple[str, ...]
"""The empty path stands for a whole document that is passed on, not looked into."""
Selection = dict[str, "Selection"]

# No key has a null character.
ANY_KEY: Final = "\0*"
EVERYTHING: Final = "\0**"
"""Ends a path: every key at every depth."""
UNNAMED: Final = frozenset({ANY_KEY, EVERYTHING})


def split(path: object) -> Path:
    return tuple(path.split(".")) if isinstance(path, str) else ()


def inside(paths: Iterable[Path], prefix: Path) -> set[Path]:
    found = set(paths)
    for key in prefix:
        found = {path if path[0] == EVERYTHING else path[1:] for path in found if path and path[0] in (key, *UNNAMED)}
    return found - {()}


def outside(paths: Iterable[Path], prefix: Path) -> set[Path]:
    return {path for path in paths if path[: len(prefix)] != prefix}


def select(paths: Iterable[Path], inferable: Set[str]) -> Selection:
    """The paths as a tree, each cut after its last inferable key. `ANY_KEY` and `EVERYTHING` are only leaves."""
    selection: Selection = {}
    for path in sorted(paths) if inferable else ():
        ends = [end + 1 for end, key in enumerate(path) if key in inferable or key in UNNAMED]
        keys = path[: max(ends, default=0)]
        if unnamed := [end for end, key in enumerate(keys[:-1]) if key in UNNAMED]:
            keys = (*keys[: unnamed[0]], EVERYTHING)
        for each in [(key,) for key in sorted(inferable)] if keys == (ANY_KEY,) else [keys]:
            branch = selection
            for key in each:
                branch = branch.setdefault(key, {})
    return selection
