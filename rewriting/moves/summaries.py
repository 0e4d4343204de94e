"""A summary of stored documents, widened into one of their current forms. Nothing is taken out of it."""

from __future__ import annotations

import functools
import operator
from collections.abc import Collection, Hashable, Iterable, Sequence
from dataclasses import dataclass

from rewriting.language.move_syntax import ArrayTerm, DocumentTerm, HeadTerm, Move, Path, named_part
from rewriting.language.syntax import Variable
from rewriting.logic import kinds
from rewriting.logic.summary import Anything, Comparison, Summary, SummaryNode
from rewriting.moves.move_set import MoveSet


@dataclass(frozen=True, slots=True)
class CurrentSummary:
    """Implements `Summary`."""

    stored: Summary
    moves: MoveSet

    @property
    def version(self) -> Hashable:
        return self.stored.version, self.moves

    @property
    def root(self) -> SummaryNode:
        root = self.stored.root
        for move in self.moves.moves:
            if not move.is_basic:
                root = _widened(root, move)
            elif all(_node_at(root, move.within + taken.path) is not None for taken in move.body):
                grafts = [(move.within + path, _node_of(term, move, root)) for path, term in move.head]
                root = _Grafted([root], grafts)
        return root


def _widened(root: SummaryNode, move: Move) -> SummaryNode:
    """Nothing is known of what the move changes, except how deep it can get."""
    terms = [_node_of(term, move, root) for _, term in move.head]
    deepest = _greatest([root.height, *(term.height for term in terms)])
    height = None if deepest is None else deepest + max(map(len, move.patterns))
    paths = [named_part(path) for path in move.patterns]
    return _Grafted([root], [(path, Anything(height)) for path in paths]) if all(paths) else Anything(height)


def live_moves(moves: MoveSet, stored: Summary) -> MoveSet:
    """Less the groups in which no move can fire, since each needs a path that no document has."""

    def is_idle(move: Move) -> bool:
        return move.is_basic and any(_node_at(stored.root, move.within + taken.path) is None for taken in move.body)

    live = {move for group in moves.groups if not all(map(is_idle, group.moves)) for move in group.moves}
    return moves if len(live) == len(moves.moves) else _move_set(tuple(each for each in moves.moves if each in live))


_move_set = functools.lru_cache(maxsize=256)(MoveSet)


def _node_at(node: SummaryNode | None, path: Path) -> SummaryNode | None:
    for key in path:
        node = None if node is None else node.child(key)
    return node


def _node_of(term: HeadTerm, move: Move, root: SummaryNode) -> SummaryNode:
    if isinstance(term, Variable) and not move.is_basic:
        return Anything(root.height)
    if isinstance(term, Variable):
        return _node_at(root, move.within + move.source_of(term).path) or Anything()
    if isinstance(term, ArrayTerm):
        return Anything(_greatest(_node_of(item, move, root).height for item in term.items))
    if isinstance(term, DocumentTerm):
        return Anything(_greatest(_above(1, _node_of(value, move, root)) for _, value in term.fields))
    return Anything(0)


def _above(keys: int, node: SummaryNode) -> int | None:
    return None if node.height is None else keys + node.height


def _greatest(heights: Iterable[int | None]) -> int | None:
    found = list(heights)
    return None if None in found else max(filter(None, found), default=0)


def _total(counts: Iterable[int | None]) -> int | None:
    found = list(counts)
    return None if None in found else sum(filter(None, found))


class _Grafted:
    """Implements `SummaryNode`: the members of several nodes, with more nodes at paths below them."""

    def __init__(self, nodes: Sequence[SummaryNode], grafts: Sequence[tuple[Path, SummaryNode]]) -> None:
        self._nodes, self._grafts = nodes, grafts
        self._children: dict[str, SummaryNode | None] = {}
        self.kinds = functools.reduce(operator.or_, (node.kinds for node in nodes), kinds.OBJECT if grafts else 0)
        self.bare = bool(grafts) or any(node.bare for node in nodes)
        self.in_array = any(node.in_array for node in nodes)
        self.height = _greatest([*(node.height for node in nodes), *(_above(len(path), node) for path, node in grafts)])
        self.count = _total(node.count for node in nodes) if nodes else None

    def child(self, key: str) -> SummaryNode | None:
        if key not in self._children:
            nodes = [child for node in self._nodes if (child := node.child(key)) is not None]
            nodes += (node for path, node in self._grafts if path == (key,))
            grafts = [(path[1:], node) for path, node in self._grafts if path[0] == key and path[1:]]
            self._children[key] = _Grafted(nodes, grafts) if grafts or nodes[1:] else next(iter(nodes), None)
        return self._children[key]

    def keys(self) -> Collection[str] | None:
        found = {path[0] for path, _ in self._grafts}
        for node in self._nodes:
            if (keys := node.keys()) is None:
                return None
            found.update(keys)
        return found

    def matching(self, comparison: Comparison, value: object) -> int | None:
        return _total(node.matching(comparison, value) for node in self._nodes)
