"""Wildcard paths that stand for several finds at once, and for nothing else that is stored."""

import re
from collections.abc import Collection, Iterator
from typing import NamedTuple

from proxy.authoring.census import Path
from proxy.authoring.search import WordSearch
from proxy.terminal.write_shell import rule_path


class PathPattern(NamedTuple):
    text: str
    """As a rule writes it."""
    paths: list[Path]


def patterns(search: WordSearch, found: Collection[Path]) -> list[PathPattern]:
    """Patterns such as `phone_*` or `post.**.author`. No found path is matched by two of them."""
    stored = [path for path, _ in search.census.root.walk()]
    free, chosen = set(found), []
    for text, regex in dict([*_nestings(found), *_families(search, found)]).items():
        matched = [path for path in stored if re.fullmatch(regex, _joined(path))]
        if len(matched) > 1 and free.issuperset(matched):
            chosen.append(PathPattern(text, matched))
            free.difference_update(matched)
    return chosen


def beside(search: WordSearch, path: Path) -> list[Path]:
    """The other stored paths that the `*` in a path would match."""
    regex = "".join("[^\0]*\0" if key is None else re.escape(key) + "\0" for key in path)
    return [other for other, _ in search.census.root.walk() if other != path and re.fullmatch(regex, _joined(other))]


def _nestings(found: Collection[Path]) -> Iterator[tuple[str, str]]:
    """`post.**.author` for `post.replies.replies.author`: where a key nests in itself, later data may go deeper."""
    for path in sorted(found, key=len, reverse=True):
        key = next((key for key in path[:-1] if key is not None and path[:-1].count(key) > 1), None)
        if key is not None and None not in path:
            first, last = path.index(key), len(path) - 2 - path[-2::-1].index(key)
            before, after = path[:first], path[last + 1 :]
            text = ".".join(filter(None, (rule_path(before), "**", rule_path(after))))
            yield text, re.escape(_joined(before)) + "(?:[^\0]*\0)*" + re.escape(_joined(after))


def _families(search: WordSearch, found: Collection[Path]) -> Iterator[tuple[str, str]]:
    """Siblings such as `phone_home` and `phone_work`."""
    for path in found:
        stem, joint, _ = (path[-1] or "").partition("_")
        if joint and stem.isidentifier() and search.is_whole_key((stem,)) and None not in path:
            begun = (*path[:-1], stem + joint)
            yield rule_path(begun) + "*", re.escape(_joined(begun)[:-1]) + "[^\0]*\0"


def _joined(path: Path) -> str:
    return "".join(f"{key or ''}\0" for key in path)
