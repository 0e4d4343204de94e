"""A parse tree to a statement, with the checks that need no other rule."""

import re
from dataclasses import replace
from typing import Any

import lark

from rewriting.language.move_syntax import FIRST_VERSION, Move, VersionLine
from rewriting.language.read_move import MoveReader
from rewriting.language.read_parts import NO_NESTED_ARRAYS, BadStatement, PartReader, Syntax
from rewriting.language.syntax import (
    ANY_PATH,
    Blank,
    Call,
    Condition,
    Context,
    Implication,
    Key,
    Pattern,
    RelationMapping,
    Rule,
    Tree,
    Variable,
    Wildcard,
    walk,
)
from rewriting.logic import goals, kinds, value_tests
from rewriting.logic.goals import Goal, Literal


class StatementReader(PartReader):
    """Reads a file's statements in order, since a heading and a `version` line hold for what follows them."""

    def __init__(self, source: str, lines: list[str]) -> None:
        super().__init__(source, lines)
        self._scope = "*"
        self._version = FIRST_VERSION + 1
        self._last_line = 0
        self._after_move = False
        self._is_broken = False
        self.statements: list[Implication | Move | VersionLine] = []

    def read(self, tree: lark.ParseTree) -> None:
        """Adds to `statements`, or raises `BadStatement`."""
        # A `back` line cannot be judged without its move, whose error is reported already.
        if tree.data == "back" and self._is_broken:
            return
        try:
            self._read(tree)
        except BadStatement:
            self._is_broken = True
            raise
        self._is_broken, self._after_move = False, tree.data in ("move", "move_of_elements")

    def _read(self, tree: Syntax) -> None:
        previous, self._last_line = self._last_line, tree.meta.end_line
        if tree.data == "heading":
            self._last_line = 0
            self._read_heading(tree.children[0])
            return
        if tree.meta.line == previous and tree.data != "back":
            raise self._bad(
                tree,
                "a second rule starts on this line",
                "give each rule its own line, and quote a key that holds a space",
            )
        if tree.data == "version":
            self._read_version(tree)
        elif tree.data == "back":
            self._read_back(tree)
        elif tree.data == "rule":
            self._bound = set()
            self.statements.append(self._read_rule(tree))
        else:
            self.statements.append(MoveReader(self._source, self._lines).read(tree, self._scope, self._version))

    def _read_version(self, tree: Syntax) -> None:
        number = tree.children[1]
        if not re.fullmatch("[0-9]{1,9}", number) or int(number) <= FIRST_VERSION:
            hint = "documents start in version 1, and the first moves lead to version 2"
            raise self._bad(number, "moves lead to a version that is a whole number from 2", hint)
        self._version = int(number)
        self.statements.append(VersionLine(self._version, self._position(tree)))

    def _read_back(self, tree: Syntax) -> None:
        if not self._after_move or not isinstance(move := self.statements[-1], Move):
            raise self._bad(tree, "this way back follows no move", "put one `back` line right after the move it undoes")
        self.statements[-1] = replace(move, back=MoveReader(self._source, self._lines).read_back(tree, move))

    def _read_heading(self, token: Syntax) -> None:
        scope = token[1:-1].strip()
        if scope != "*" and not re.fullmatch(r"""[^.\s/\\"$]+\.[^\s"].*""", scope):
            raise self._bad(token, "a heading names a database and a collection", "write [shop.orders] or [shop.*]")
        self._scope = scope

    def _read_rule(self, tree: Syntax) -> Implication:
        clauses, left, _, right = tree.children
        context, *others = clauses.children if clauses else [None]
        if when := next((each for each in (context, *others) if each and each.data == "when"), None):
            raise self._bad(when, "`when` belongs to a move", "the body of a -> rule takes nothing away: test there")
        if others:
            raise self._bad(others[0], "a rule has one `within`", "join the paths with a dot")
        body = self._side(left, 0, in_head=False)
        if any(set(keys) == {ANY_PATH} and _takes_any_subdocument(node) for keys, node in walk(body)):
            hint = "name a key before or after it, or take values only, with a $ variable"
            raise self._bad(left, "** alone would match the very node at which the rule applies", hint)
        common = (body, self._scope, self._position(tree), self._text(tree))
        if right.data == "atom":
            if context is not None:
                raise self._bad(context, "a mapping is matched at the root and takes no context")
            name, *arguments = right.children
            return RelationMapping(*common, self._key(name), tuple(map(self._term, arguments)))
        if left.data != right.data:
            raise self._bad(
                right, "one side is a path and the other a tree", "write both as trees: {a.b: ?x} -> {c: ?x}"
            )
        head = self._side(right, 0, in_head=True)
        if not head.edges:
            raise self._bad(right, "the head is empty, so the rule infers nothing")
        return Rule(*common, head, None if context is None else self._context(context))

    def _context(self, tree: Syntax) -> Context:
        last = tree.children[-1]
        keys = self._steps(last) if isinstance(last, lark.Tree) else ()
        if any(isinstance(key, Wildcard) and key.variable for key in keys):
            raise self._bad(last, "a context cannot bind a key", "move that part of the path into the body")
        return Context(keys, from_root=tree.children[1] == "$$ROOT")

    def _side(self, tree: Syntax, depth: int, *, in_head: bool) -> Tree:
        if tree.data == "path":
            self._bound.add("?x")
            return Tree((_nest(self._keys(tree) if in_head else self._steps(tree), Variable("?x")),))
        edges = []
        for pair in tree.children:
            key, value = pair.children
            below = self._depth_below(key, depth)
            items = [value]
            if isinstance(value, lark.Tree) and value.data == "array":
                if not value.children and not in_head:
                    raise self._bad(value, "a body cannot test for []", "write _ for anything")
                items = value.children or [lark.Token("WORD", "_")]
            for item in items:
                keys = self._keys(key) if in_head else self._steps(key)
                edges.append(_nest(keys, self._pattern(item, below, in_head=in_head)))
        return Tree(tuple(edges))

    def _steps(self, path: Syntax) -> tuple[Key, ...]:
        """The keys of a path in a body or a context."""
        self._depth_below(path, 0)
        return tuple(self._wildcard(key) if key.type == "WILDCARD" else self._key(key) for key in path.children)

    def _wildcard(self, token: lark.Token) -> Wildcard:
        glob, sign, name = [*re.split("([$?])", token), "", ""][:3]
        if "**" in glob and token != "**":
            raise self._bad(token, "** stands for a whole path, and takes nothing beside it", "write * for one key")
        if sign == "?":
            raise self._bad(token, "a key is a string, which a $ variable takes", f"write {glob}${name}")
        return Wildcard(glob, self._variable(token.update(value=sign + name), in_head=False) if sign else None)

    def _pattern(self, node: Syntax, depth: int, *, in_head: bool) -> Pattern:
        if isinstance(node, lark.Token):
            if node.type == "VARIABLE":
                return self._variable(node, in_head=in_head)
            if node == "_" or (node == "null" and in_head):
                return Blank()
        elif node.data == "array":
            raise self._bad(node, NO_NESTED_ARRAYS)
        elif self._is_function(node):
            if not in_head:
                raise self._bad(node, "a function cannot stand here", "functions go in a head")
            return self._call(node)
        elif self._is_tree(node):
            if not in_head and self._has_operators(node):
                return Condition(self._tests(node))
            return self._side(node, depth, in_head=in_head)
        value = self._constant(node)
        if in_head:
            return Literal.of(value)
        return Condition(self._test(node, "$regex" if value_tests.is_regex(value) else "$eq", value))

    def _term(self, node: Syntax) -> Variable | Literal | Call:
        term = self._pattern(node, 0, in_head=True)
        if isinstance(term, Literal | Call) or (isinstance(term, Variable) and not term.shares):
            return term
        raise self._bad(node, "a relation holds values", "use $ variables, constants and functions")

    def _tests(self, tree: Syntax) -> Goal:
        return goals.all_of([self._test(*test) for test in self._operators(tree)])

    def _test(self, where: Syntax, name: str, argument: Any) -> Goal:
        goal = self._goal(where, name, argument)
        if any(isinstance(atom, goals.Kind) and atom.kinds & kinds.UNKNOWN for atom in goals.atoms(goal)):
            raise self._bad(
                where, "a body cannot test for null, which stands for something unknown", "write _ for anything"
            )
        return goal


def _nest(keys: tuple[Key, ...], pattern: Pattern) -> tuple[Key, Pattern]:
    for key in reversed(keys[1:]):
        pattern = Tree(((key, pattern),))
    return keys[0], pattern


def _takes_any_subdocument(pattern: Pattern) -> bool:
    if isinstance(pattern, Condition):
        return goals.assuming(pattern.goal, kinds.OBJECT) is not goals.FALSE
    return not pattern.edges if isinstance(pattern, Tree) else not isinstance(pattern, Variable) or pattern.shares
