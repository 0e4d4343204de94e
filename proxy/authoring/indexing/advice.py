"""The fewest indexes that let MongoDB find the values behind a collection's inferable keys."""

import hashlib
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, Final

from proxy.indexes.mirrors import Advice
from proxy.terminal.output import listed
from rewriting import RewritingError
from rewriting.base.limits import Budget
from rewriting.filters.indexes import serves
from rewriting.filters.write_filter import addressable
from rewriting.logic import goals, kinds
from rewriting.logic.goals import Bind, Computed, Goal, Joint, Stored, Test, Wild
from rewriting.logic.summary import SummaryNode
from rewriting.unfolding.automaton import Automaton
from rewriting.unfolding.places import Place
from rewriting.unfolding.product import Product
from rewriting.unfolding.program import Program
from summaries.structures.nodes import PathNode

Path = tuple[str, ...]

# Each concrete index takes one of a collection's 64 places, and is visited by every write.
_MOST_CONCRETE: Final = 8
_MOST_PROJECTED: Final = 200


def advise(program: Program, root: PathNode, existing: Sequence[Mapping[str, Any]]) -> list[Advice]:
    """`existing` are the indexes that the collection's own collation can use."""
    sources = _Sources(program)
    sources.visit((), root, program.places.root)
    wanted: dict[Path, set[str]] = defaultdict(set)
    for source, keys in sources.found.items():
        for path in _value_paths(root, source):
            if not serves(existing, ".".join(path)):
                wanted[path] |= keys
    if len(wanted) <= _MOST_CONCRETE:
        return [_concrete(".".join(path), wanted[path]) for path in sorted(wanted)]
    needed = {source for source in sources.found if not wanted.keys().isdisjoint(_value_paths(root, source))}
    return [_wildcard(needed, len(wanted), set().union(*wanted.values()))]


class _Sources:
    """The stored paths at or below which lies what an inferable key stands for or depends on."""

    def __init__(self, program: Program) -> None:
        self._program = program
        self.found: dict[Path, set[str]] = defaultdict(set)

    def visit(self, path: Path, node: PathNode, place: Place) -> None:
        for key in self._program.inferable:
            automaton = Automaton(self._program, Budget(), node.height)
            try:
                goal = Product(automaton).unfold(place, goals.edge(key, Bind(("member",), None)), node)
                sources = set(_ends(goal, path, node))
            except (RewritingError, RecursionError):
                sources = {(*path, child) for child in node.children or ()}
            for source in sources:
                self.found[source].add(key)
        for key, child in (node.children or {}).items():
            if child.children and (*path, key) not in self.found:
                self.visit((*path, key), child, place.child(key))


def _ends(goal: Goal, path: Path, node: SummaryNode) -> Iterator[Path]:
    for atom in goals.atoms(goal):
        # An index on a function's argument serves conditions on its result.
        if isinstance(atom, Bind | Test | Computed | Wild):
            yield path
        elif isinstance(atom, Joint):
            yield from _ends(atom.goal, path, node)
        elif isinstance(atom, Stored) and (child := node.child(atom.key)) is not None:
            yield from _ends(atom.goal, (*path, atom.key), child)


def _value_paths(root: PathNode, source: Path) -> Iterator[Path]:
    node = root
    for key in source:
        if not node.children or key not in node.children:
            return
        node = node.children[key]
    for path, below in node.walk(source):
        # A wildcard index holds `_id` only if asked, and its own index serves it.
        if below.kinds & kinds.VALUE and path[:1] != ("_id",) and all(addressable(key, first=False) for key in path):
            yield path


def index_name(kind: str, content: object) -> str:
    return f"mongoreason_{kind}_{hashlib.sha256(repr(content).encode()).hexdigest()[:8]}"


def _concrete(path: str, keys: set[str]) -> Advice:
    # Sparse, so that it also finds the documents in which the path exists.
    index = {"key": {path: 1}, "name": index_name("path", path), "sparse": True}
    return Advice(index, f"queries on {listed(sorted(keys))} test this path")


def _wildcard(sources: set[Path], paths: int, keys: set[str]) -> Advice:
    while len(sources) > _MOST_PROJECTED and (longest := max(map(len, sources))) > 1:
        sources = {source[: longest - 1] for source in sources}
    outermost = (source for source in sources if not any(source[:end] in sources for end in range(1, len(source))))
    projection = dict.fromkeys(sorted(map(".".join, outermost)), 1)
    index = {"key": {"$**": 1}, "name": index_name("paths", projection), "wildcardProjection": projection}
    return Advice(index, f"queries on {listed(sorted(keys))} test {paths:,} paths, too many for an index each")
