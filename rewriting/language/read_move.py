"""A parse tree to a move, with the checks that need no other move."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, Final

import lark

from rewriting.language import literals
from rewriting.language.functions import SCALAR
from rewriting.language.move_syntax import (
    WILD,
    ArrayTerm,
    DocumentTerm,
    HeadTerm,
    Move,
    Path,
    Requirement,
    Taken,
    is_wildcard,
    overlap,
)
from rewriting.language.read_parts import PartReader, Syntax
from rewriting.language.syntax import Variable
from rewriting.logic import goals, kinds, value_tests
from rewriting.logic.goals import Literal

_WHOLE: Final = Variable("?whole value")
"""That of the short form `p => q`. No file can spell it, so it is never a variable of `when`."""
# A move becomes an expression several times as deep as its paths, and MongoDB limits the depth of a command.
_MAX_DEPTH: Final = 12
_NEGATED: Final = {"$ne": "$eq", "$nin": "$in"}


class MoveReader(PartReader):
    _is_back = False

    def read(self, tree: Syntax, scope: str, version: int) -> Move:
        empty = Move((), (), (), scope, self._position(tree), self._text(tree), version=version)
        move = self._with_sides(self._with_clauses(empty, tree), tree)
        if not move.body and not move.head:
            raise self._bad(tree, "both sides are empty, so the move does nothing")
        return replace(move, swapped_text=_swapped(move.text, tree))

    def read_back(self, line: Syntax, move: Move) -> Move:
        """It applies where its move does, and under the same `when` unless it has its own."""
        tree, self._is_back = line.children[1], True
        empty = Move((), (), (), move.scope, self._position(line), self._text(line), version=move.version)
        back = self._with_clauses(empty, tree)
        is_same = (back.within, back.each) == (move.within, move.each)
        ends_alike = back.each and move.each and move.within[-len(back.within) :] == back.within
        if not is_same and (back.when or (back.within and not ends_alike)):
            raise self._bad(line, "a way back applies where its move does", "repeat the move's `within` and `each`")
        back = replace(back, within=move.within, each=move.each, when=back.when or untouched_conditions(move))
        self._bound |= {variable.name for variable in back.bindings}
        return replace(self._with_sides(back, tree), is_way_back=True)

    def _with_clauses(self, move: Move, tree: Syntax) -> Move:
        """Reads what stands before the two sides: `when`, `within` and `each`."""
        written = tree.children[0] if tree.data != "bare_move" else None
        has_context = False
        for clause in written.children if written else ():
            if clause.data == "when":
                move = replace(move, when=move.when + tuple(self._when(clause, move.within)))
            elif has_context:
                raise self._bad(clause, "a move has one `within`", "join the paths with a dot")
            else:
                has_context, last = True, clause.children[-1]
                move = replace(move, within=self._steps(last, ()) if isinstance(last, lark.Tree) else ())
        if tree.data == "move_of_elements":
            return replace(move, within=self._steps(tree.children[1].children[1], move.within), each=True)
        return move

    def _steps(self, path: Syntax, above: Path) -> Path:
        keys = above + tuple(self._glob(key) if key.type == "WILDCARD" else self._key(key) for key in path.children)
        if _depth(keys) > _MAX_DEPTH:
            raise self._bad(path, f"a move reaches {_MAX_DEPTH} keys deep at most, and a wildcard counts as two")
        return keys

    def _glob(self, token: lark.Token) -> str:
        if "**" in token:
            raise self._bad(token, "a move cannot apply at every depth", "write a move for each depth, with *")
        if "$" in token or "?" in token:
            raise self._bad(token, "a move cannot bind a key", "write * alone")
        return WILD + token

    def _when(self, clause: Syntax, within: Path) -> Iterator[Requirement]:
        if not (tree := clause.children[1]).children:
            raise self._bad(tree, "this `when` tests nothing", "leave it out")
        for path, node in self._leaves(tree, _depth(within), in_head=False):
            if not (self._is_tree(node) and node.children):
                yield Requirement(len(within), self._taken(path, node, _depth(within)))
                continue
            tests = []
            for pair in node.children:
                name, argument = pair.children
                if name == "$exists" and not self._constant(argument):
                    yield Requirement(len(within), Taken(path, kinds.ANY), negated=True)
                elif isinstance(name, lark.Token) and name in _NEGATED:
                    unwanted = self._tested(path, [(name, _NEGATED[name], self._constant(argument))])
                    yield Requirement(len(within), unwanted, negated=True)
                    if unwanted.kinds & kinds.NULL:  # As in MongoDB, a missing key does not pass `$ne: null`.
                        yield Requirement(len(within), Taken(path, kinds.ANY))
                elif name in ("$not", "$nor"):
                    raise self._bad(name, f"`when` cannot use {name}", "use $ne, $nin or $exists: false")
                else:
                    tests.append(pair)
            if tests:
                yield Requirement(len(within), self._taken(path, lark.Tree("tree", tests, node.meta), _depth(within)))

    def _with_sides(self, move: Move, tree: Syntax) -> Move:
        left, _, right = tree.children[-3:]
        depth = _depth(move.within)
        if getattr(right, "data", None) == "atom":
            raise self._bad(right, "a move cannot lead to a relation", "write a mapping with ->")
        if move.each:
            move = self._with_elements(move, left, right)
        elif tree.data == "bare_move":
            raise self._bad(left, "a move without `each` names its keys", "write {key: $x}")
        elif left.data != right.data:
            hint = "write both as trees: {a.b: ?x} => {c: ?x}, or {a.b: _} => {} to drop a key"
            raise self._bad(right, "one side is a path and the other a tree", hint)
        elif left.data == "path":
            taken = Taken(self._path(left, depth), kinds.ANY, (_WHOLE,))
            move = replace(move, body=(taken,), head=((self._path(right, depth), _WHOLE),))
        else:
            move = replace(move, body=self._body(left, depth), head=tuple(self._head(right, depth)))
        if any(path[0] == "_id" for path in move.patterns):
            hint = 'write -> to say "also", or read it with when {_id: $i}:'
            raise self._bad(tree, "a move cannot touch _id, which MongoDB never changes", hint)
        return move

    def _with_elements(self, move: Move, left: Syntax, right: Syntax) -> Move:
        depth = _depth(move.within)
        if path := next((side for side in (left, right) if getattr(side, "data", None) == "path"), None):
            raise self._bad(path, "the move has `each`, so its way back works on elements", "repeat its `each`")
        if getattr(left, "type", None) == "WORD" and left not in (*literals.WORDS, "_"):
            hint = f'write {{{left}: ?x}} for a key of the element, or "{left}" for a string'
            raise self._bad(left, "after `each`, a side is an element, not a path", hint)
        has_keys = self._is_tree(left) and not self._has_operators(left)
        body = self._body(left, depth) if has_keys else (self._taken((), left, depth),)
        if getattr(right, "data", None) == "array" and not right.children:
            return replace(move, body=body or (Taken((), kinds.OBJECT),), removes=True)
        if self._is_tree(right) and (right.children or has_keys):
            return replace(move, body=body, head=tuple(self._head(right, depth)))
        if not body:
            raise self._bad(right, "a default fills keys", "write {key: value}")
        return replace(move, body=body, head=(((), self._term(right, depth)),))

    def _path(self, path: Syntax, depth: int) -> Path:
        if self._depth_below(path, depth) > _MAX_DEPTH:
            raise self._bad(path, f"a move reaches {_MAX_DEPTH} keys deep at most")
        return self._keys(path)

    def _leaves(self, tree: Syntax, depth: int, *, in_head: bool) -> Iterator[tuple[Path, Syntax]]:
        for key, value in (pair.children for pair in tree.children):
            path = self._path(key, depth)
            if self._is_tree(value) and value.children and (in_head or not self._has_operators(value)):
                below = self._leaves(value, depth + len(path), in_head=in_head)
                yield from ((path + rest, leaf) for rest, leaf in below)
            else:
                yield path, value

    def _body(self, tree: Syntax, depth: int) -> tuple[Taken, ...]:
        body: dict[Path, Taken] = {}
        for path, node in self._leaves(tree, depth, in_head=False):
            taken = self._taken(path, node, depth)
            if same := body.get(path):
                if same.items is not None and taken.items is not None:
                    raise self._bad(node, f"the body spells out the array {'.'.join(path)} twice")
                variables, tests = same.variables + taken.variables, same.tests + taken.tests
                items = taken.items if same.items is None else same.items
                taken = Taken(path, same.kinds & taken.kinds, variables, tests, items)
            elif inside := next((other for other in body if overlap(other, path)), None):
                raise self._bad(node, f"the body takes both {'.'.join(inside)} and {'.'.join(path)}", "use two moves")
            if not taken.kinds:
                raise self._bad(node, "no value passes these tests")
            body[path] = taken
        return tuple(body.values())

    def _taken(self, path: Path, node: Syntax, depth: int) -> Taken:
        if isinstance(node, lark.Token) and node.type == "VARIABLE":
            variable = self._variable(node, in_head=False)
            return Taken(path, kinds.ANY if variable.shares else SCALAR, (variable,))
        if node == "_":
            return Taken(path, kinds.ANY)
        if isinstance(node, lark.Tree) and node.data == "array":
            if node.children and depth + len(path) >= _MAX_DEPTH:
                raise self._bad(node, f"a move reaches {_MAX_DEPTH} keys deep at most")
            items = tuple(self._taken((), item, depth + len(path) + 1) for item in node.children)
            return Taken(path, kinds.ARRAY, items=items)
        if not self._is_tree(node):
            value = self._constant(node)
            return self._tested(path, [(node, "$regex" if value_tests.is_regex(value) else "$eq", value)])
        if not node.children:
            raise self._bad(node, "the body of a move cannot test for {}", "write _ for anything")
        if not self._has_operators(node) and self._is_back:
            return self._subdocument(node, depth)
        if not self._has_operators(node):
            hint = "take it whole with ?x, or reach into its subdocuments with `within` or `each`"
            raise self._bad(node, "the body of a move cannot look at the keys inside an array", hint)
        return self._tested(path, list(self._operators(node)))

    def _subdocument(self, tree: Syntax, depth: int) -> Taken:
        """An item with just these keys. Another move could make it match by a drop, so only a way back may have it."""
        paths = [self._path(pair.children[0], depth) for pair in tree.children]
        if any(len(path) > 1 for path in paths) or len(set(paths)) < len(paths):
            raise self._bad(tree, "inside an array, name each key once and with no dot", "write {a: {b: $x}}")
        items = tuple(self._taken((), pair.children[1], depth + 1) for pair in tree.children)
        return Taken((), kinds.OBJECT, items=items, keys=tuple(key for (key,) in paths))

    def _tested(self, path: Path, tests: list[tuple[Syntax, str, Any]]) -> Taken:
        mask = kinds.ANY
        for where, name, argument in tests:
            if (goal := self._goal(where, name, argument)) is not goals.TRUE:
                passing = 0
                for atom in goals.atoms(goal):
                    passing |= atom.kinds if isinstance(atom, goals.Kind | goals.Test) else 0
                mask &= passing if name == "$type" else passing & (SCALAR | kinds.NULL)
        return Taken(path, mask, (), tuple(test[1:] for test in tests if test[1] not in ("$type", "$exists")))

    def _head(self, tree: Syntax, depth: int) -> list[tuple[Path, HeadTerm]]:
        head: list[tuple[Path, HeadTerm]] = []
        for path, node in self._leaves(tree, depth, in_head=True):
            if twice := next((other for other, _ in head if overlap(other, path)), None):
                raise self._bad(node, f"the head sets {'.'.join(min(twice, path))} twice", "write [a, b] for an array")
            head.append((path, self._term(node, depth + len(path))))
        return head

    def _term(self, node: Syntax, depth: int) -> HeadTerm:
        if isinstance(node, lark.Token) and node.type == "VARIABLE":
            return self._variable(node, in_head=True)
        if node == "_":
            raise self._bad(node, "a move cannot set something unknown", "write null, or a value")
        if self._is_function(node):
            return self._call(node)
        if self._is_tree(node):
            return _nested(self._head(node, depth))
        if isinstance(node, lark.Tree) and node.data == "array":
            if depth >= _MAX_DEPTH:
                raise self._bad(node, f"a move reaches {_MAX_DEPTH} keys deep at most")
            return ArrayTerm(tuple(self._term(item, depth + 1) for item in node.children))
        return Literal.of(self._constant(node))


def untouched_conditions(move: Move) -> tuple[Requirement, ...]:
    """Those of `when` that still hold after the move."""
    return tuple(each for each in move.when if not any(overlap(move.path_of(each), path) for path in move.patterns))


def _swapped(text: str, tree: Syntax) -> str:
    left, _, right = (getattr(part, "meta", part) for part in tree.children[-3:])
    start = tree.meta.start_pos
    first, last = (text[side.start_pos - start : side.end_pos - start] for side in (left, right))
    return f"{text[: left.start_pos - start]}{last} => {first}"


def _depth(within: Path) -> int:
    return len(within) + sum(map(is_wildcard, within))


def _nested(leaves: list[tuple[Path, HeadTerm]]) -> HeadTerm:
    if leaves and not leaves[0][0]:
        return leaves[0][1]
    keys = dict.fromkeys(path[0] for path, _ in leaves)
    return DocumentTerm(
        tuple((key, _nested([(path[1:], term) for path, term in leaves if path[0] == key])) for key in keys)
    )
