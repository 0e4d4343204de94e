"""Telling when the keys of a node are data, such as dates or ids, and so are not worth listing."""

import re
from collections.abc import Collection
from typing import Final

from summaries.structures.nodes import PathNode

MANY_PATHS: Final = 2_048
_MAX_NUMBERED_KEYS: Final = 512
_FEWEST_ALIKE: Final = 64
_REPEATS: Final = 16
_COMMON_SHARE: Final = 0.02
_NUMBERED: Final = re.compile(r"\d.*\d.*\d.*\d")


def are_numbered(keys: Collection[str]) -> bool:
    """Whether most keys look like dates or ids. This is tested once, when their number reaches a threshold."""
    return len(keys) == _MAX_NUMBERED_KEYS and sum(1 for key in keys if _NUMBERED.search(key)) > len(keys) // 2


def repeat_one_shape(node: PathNode) -> bool:
    """Whether the same few paths recur under many keys."""
    children = (node.children or {}).values()
    if len(children) < _FEWEST_ALIKE:
        return False
    paths = [path for child in children for path, _ in child.walk() if path]
    return len(paths) >= _REPEATS * len(set(paths))


def worth_keeping(node: PathNode) -> set[str]:
    """The keys to keep when a node is widened: common ones that do not look like ids, within a limit on paths."""
    common = max(2.0, node.count * _COMMON_SHARE)
    children = {key: child for key, child in (node.children or {}).items() if child.count >= common}
    sizes = {key: sum(1 for _ in child.walk()) for key, child in children.items() if not _NUMBERED.search(key)}
    kept, room = set(), MANY_PATHS
    for key in sorted(sizes, key=lambda key: (-children[key].count, sizes[key])):
        if sizes[key] <= room:
            kept.add(key)
            room -= sizes[key]
    return kept
