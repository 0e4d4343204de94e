"""One move as aggregation expressions: what it makes of a document, whether it changes it, and why not."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Final

from rewriting.language import functions
from rewriting.language.move_syntax import ArrayTerm, DocumentTerm, HeadTerm, Move, Path, Winner, overlap, starts_with
from rewriting.language.syntax import Call, Variable
from rewriting.logic import kinds
from rewriting.moves.effects import only_fills, takes_null, wraps_its_value
from rewriting.moves.expressions import (
    MISSING,
    NULLISH,
    Expression,
    all_hold,
    any_holds,
    at,
    bound,
    either,
    is_missing,
    of_kind,
    parents_of,
    same,
    with_key,
)
from rewriting.moves.forms import arrays, each, when, within

FIRES: Final = "fires"
CONFLICT: Final = "conflict"
FAILED: Final = "failed"

_REST: Final = "$$rest"


def applied(move: Move, document: str) -> Expression:
    """The document after the move. `document` is a variable or a field path."""
    result = _result(move, document)
    return bound({"whole": result}, either(_is_barred(move), document, "$$whole")) if move.unless else result


def changes(move: Move, document: str) -> Expression:
    if move.within:
        found = {"$anyElementTrue": [_outcomes(move, document, True, False, False, False)]}
    else:
        found = _Firing(move, (document,)).outcome(True, False, False, False)
    if move.unless:
        return either(found, bound({"whole": _result(move, document)}, {"$not": [_is_barred(move)]}), False)
    return found


def outcomes(move: Move, document: str) -> Expression:
    """An array with `FIRES` if the move changes the document, `CONFLICT` and `FAILED` if it leaves a part alone.

    `FAILED` is a function that fails, a new value that still passes its move's test, or one that cannot go back.
    """
    fires = either(changes(move, document), FIRES, FAILED) if move.unless else FIRES
    found = _outcomes(move, document, fires, None, None if only_fills(move) else CONFLICT, FAILED)
    return {"$setDifference": [found, [None]]}


def _result(move: Move, document: str) -> Expression:
    return within.rebuilt(move, (document,), lambda nodes: _Firing(each.on_wrapper(move), nodes).result())


def _outcomes(move: Move, document: str, *names: Any) -> Expression:
    return within.gathered(move, (document,), lambda nodes: _Firing(each.on_wrapper(move), nodes).outcome(*names))


def _is_barred(way_back: Move) -> Expression:
    return any_holds(changes(other, "$$whole") for other in way_back.unless)


@dataclass(frozen=True)
class _Firing:
    move: Move
    nodes: within.Nodes

    @property
    def node(self) -> str:
        return self.nodes[-1]

    def result(self) -> Expression:
        """The subdocument after the move. For a removal, whether the element goes."""
        if self.move.removes:
            return all_hold(self._matches())
        return self._decide(self._checked(None, self.node), self.node, self.node, self.node)

    def outcome(self, changed: Any, unchanged: Any, conflict: Any, failed: Any) -> Expression:
        if self.move.removes:
            return either(all_hold(self._matches()), changed, unchanged)
        fired = either(self._differs(), self._checked(changed, failed), unchanged)
        if self.move.calls and only_fills(self.move):  # No value is missed where the keys are filled already.
            needs = (
                of_kind(at(self.node, path), NULLISH * bool(self.move.body), or_missing=True) for path in self._head
            )
            failed = failed if failed == unchanged else either(any_holds(needs), failed, unchanged)
        return self._decide(fired, unchanged, conflict, failed)

    def _checked(self, accepted: Expression, refused: Expression) -> Expression:
        """Tests the new subdocument, if the move asks for that. `accepted` is None for the subdocument itself."""
        if not (self.move.retests or self.move.undoes):
            return self._with_head(self._rest, ()) if accepted is None else accepted
        name = "undone" if self.move.undoes else "fired"
        nodes = (*self.nodes[:-1], f"$${name}")
        if self.move.undoes:
            again = _Firing(each.on_wrapper(self.move.undoes), nodes)
            holds = bound({"again": again.result()}, self._is_restored(again.move))
        else:
            holds = {"$not": [all_hold(_Firing(self.move, nodes)._matches())]}
        decided = either(holds, nodes[-1] if accepted is None else accepted, refused)
        return bound({name: self._with_head(self._rest, ())}, decided)

    def _is_restored(self, forward: Move) -> Expression:
        """Whether `$$again`, which is the forward move applied to this way back's result, has the values of before."""
        consumed = [taken.path for taken in forward.body]
        paths = [*(taken.path for taken in self.move.body), *(path for path, _ in forward.head)]
        paths += (path for path in self._head if not any(starts_with(path, other) for other in consumed))
        pairs = ((at(self.node, path), at("$$again", path)) for path in dict.fromkeys(paths))
        restored = [either(is_missing(old), is_missing(new), same(old, new)) for old, new in pairs]
        # What an older key holds already would be lost. The newer client sees it, unless the move is sure to take it.
        older = [at(self.node, path) for path in self._head if path not in paths]
        if len(forward.body) > 1 or forward.when:
            return all_hold([*restored, *map(is_missing, older)])
        nulls = [] if takes_null(forward) else [of_kind(each, kinds.NULL) for each in older]
        if older and takes_null(forward) and wraps_its_value(forward):  # A conflict may keep the null where it is.
            left = (of_kind(at("$$seen", path), kinds.NULL) for path in self._head if path not in paths)
            nulls = [bound({"seen": _Firing(forward, self.nodes).result()}, any_holds(left))]
        return all_hold([*restored, *({"$not": [each]} for each in nulls)])

    def _decide(self, fired: Expression, unmatched: Any, conflict: Any, failed: Any) -> Expression:
        decided = fired if self.move.winner else either(all_hold(self._fits()), fired, conflict)
        if self._rest == _REST:
            decided = bound({"rest": self._without_body(self.node, ())}, decided)
        results = {
            f"result{number}": functions.expression_of(call, self._value) for number, call in enumerate(self.move.calls)
        }
        succeeded = all_hold({"$ne": [f"$${name}", None]} for name in results)
        return either(all_hold(self._matches()), bound(results, either(succeeded, decided, failed)), unmatched)

    def _matches(self) -> Iterable[Expression]:
        for condition in self.move.when:
            yield from when.holds(condition, self.nodes)
        body = self.move.body
        yield from (of_kind(at(self.node, parent), kinds.OBJECT) for parent in parents_of(taken.path for taken in body))
        for taken in body:
            yield from arrays.matches(at(self.node, taken.path), taken)

    @cached_property
    def _head(self) -> dict[Path, HeadTerm]:
        return dict(self.move.head)

    @property
    def _rest(self) -> str:
        """Where the head is compared: on the node itself, unless taking the body away makes a difference."""
        shared = any(taken.path[0] == path[0] for taken in self.move.body for path, _ in self.move.head)
        return _REST if shared else self.node

    def _fits(self) -> Iterable[Expression]:
        for parent in parents_of(self._head):
            yield of_kind(at(self._rest, parent), kinds.OBJECT, or_missing=True)
        for path, term in self.move.head:
            there, new = at(self._rest, path), self._value(term)
            if not self.move.body and len(self.move.head) == 1:
                yield is_missing(there)
            elif not any(overlap(path, taken.path) and len(path) >= len(taken.path) for taken in self.move.body):
                # Most often nothing is there, and the first test settles it.
                yield {"$or": [of_kind(there, NULLISH, or_missing=True), of_kind(new, NULLISH), same(there, new)]}

    def _differs(self) -> Expression:
        move = self.move
        if any(taken.path not in self._head for taken in move.body):
            return True
        differences = []
        for path, term in move.head:
            there, new = at(self.node, path), self._new(self._rest, path, term)
            differences += [{"$ne": [{"$type": there}, {"$type": new}]}, {"$not": same(there, new)}]
        return any_holds(differences)

    def _without_body(self, node: Expression, below: Path) -> Expression:
        paths = [taken.path for taken in self.move.body]
        for path in _children(paths, below):
            value: Expression = MISSING
            if path not in paths:
                left = self._without_body(at(self.node, path), path)
                value = bound({"left": left}, either({"$eq": ["$$left", {}]}, MISSING, "$$left"))
            node = with_key(node, path[-1], value)
        return node

    def _with_head(self, rest: str, below: Path) -> Expression:
        if below:
            node: Expression = {"$ifNull": [at(rest, below), {}]}
            if self.move.winner:  # A parent that is no subdocument is a conflict too.
                node = either(of_kind(at(rest, below), kinds.OBJECT), at(rest, below), {})
        else:
            node = rest if rest == _REST else self._without_body(rest, ())
        terms = self._head
        for path in _children(terms, below):
            value = self._new(rest, path, terms[path]) if path in terms else self._with_head(rest, path)
            node = with_key(node, path[-1], value)
        if below and self.move.winner is Winner.NEW:
            return either(of_kind(at(rest, below), kinds.OBJECT, or_missing=True), node, at(rest, below))
        return node

    def _new(self, rest: str, path: Path, term: HeadTerm) -> Expression:
        there = at(rest, path)
        if not self.move.body:
            return either(is_missing(there), self._value(term), there)
        if self.move.winner is Winner.OLD:
            return {"$ifNull": [self._value(term), there, None]}
        return {"$ifNull": [there, self._value(term), None]}

    def _value(self, term: HeadTerm) -> Expression:
        match term:
            case Variable():
                condition, positions, _ = self.move.bindings[term]
                return arrays.item_at(at(self.nodes[condition.depth], condition.taken.path), positions)
            case Call():
                return f"$$result{self.move.calls.index(term)}"
            case ArrayTerm(items):
                # A bare array would be taken for a list of arguments.
                return {"$concatArrays": [list(map(self._value, items))]}
            case DocumentTerm(fields):
                document: Expression = {"$literal": {}}
                for key, value in fields:
                    document = with_key(document, key, self._value(value))
                return document
        return {"$literal": term.value}


def _children(paths: Iterable[Path], below: Path) -> list[Path]:
    return list(dict.fromkeys(path[: len(below) + 1] for path in paths if path[: len(below)] == below))
