"""A goal over stored edges as an aggregation expression that agrees with the filter language.

A goal with answers is read as a list of rows: a disjunction is a union and a conjunction a join.
"""

import itertools
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, Final

from rewriting.base.limits import Budget
from rewriting.logic import goals, kinds
from rewriting.logic.goals import (
    All,
    Answer,
    Below,
    Bind,
    Candidate,
    Computed,
    Either,
    Given,
    Goal,
    Invented,
    Joint,
    KeyIs,
    Kind,
    Literal,
    Not,
    Result,
    Stored,
    Test,
    Wild,
)
from rewriting.logic.key_sets import EVERY_KEY, KeySet, at_the_top

Expression = Any
Item = Callable[[Bind | Invented, str], Expression]
"""What to yield for an answer at a node. Where answers are joined it is a row: a document to merge with others."""
Listing = Callable[[str], Expression]
"""From what a key holds to an array of some of its members."""

ROOT: Final = "$$ROOT"
MISSING: Final = "$$REMOVE"
_NAN: Final = float("nan")
# Each key nests an expression about ten levels deeper.
_NESTED_KEYS: Final = 7
_ROUNDS: Final = 15
"""Its square is more than the levels of any document."""


def choose(condition: Expression, then: Expression, otherwise: Expression) -> Expression:
    """Unlike `$and`, this is sure not to evaluate what the condition protects."""
    return then if condition is True else {"$cond": [condition, then, otherwise]}


def has_type(node: Expression, *names: str) -> Expression:
    return {"$eq": [{"$type": node}, names[0]]} if len(names) == 1 else {"$in": [{"$type": node}, list(names)]}


def is_plain_key(key: str) -> bool:
    return bool(key) and "." not in key and not key.startswith("$")


def field(node: str, key: str) -> Expression:
    """The value of a key, missing unless the node is a document."""
    value = f"{node}.{key}" if is_plain_key(key) else {"$getField": {"field": {"$literal": key}, "input": node}}
    return value if node == ROOT else choose(has_type(node, "object"), value, MISSING)


def members_in(value: str) -> Expression:
    """The members of what a key holds. The unknown member of `[]` comes as null."""
    in_array = choose({"$eq": [value, []]}, [None], value)
    return choose({"$isArray": [value]}, in_array, choose(has_type(value, "missing"), [], [value]))


def elements_in(value: str) -> Expression:
    """The members that results show, which are none for `[]`."""
    return choose({"$isArray": [value]}, value, choose(has_type(value, "missing"), [], [value]))


def _unknown_in(value: str) -> Expression:
    return choose({"$eq": [value, []]}, [None], [])


def has_key(pair: str, keys: KeySet) -> Expression:
    return True if keys == EVERY_KEY else {"$regexMatch": {"input": f"{pair}.k", "regex": {"$literal": keys.pattern}}}


def flat_map(items: Expression, name: str, lists: Expression) -> Expression:
    mapped = {"$map": {"input": items, "as": name, "in": lists}}
    return {"$reduce": {"input": mapped, "initialValue": [], "in": {"$concatArrays": ["$$value", "$$this"]}}}


def for_some(items: Expression, name: str, condition: Expression) -> Expression:
    return {"$anyElementTrue": [{"$map": {"input": items, "as": name, "in": condition}}]}


def concatenation(lists: list[Expression]) -> Expression:
    return lists[0] if len(lists) == 1 else {"$concatArrays": lists}


class ExpressionWriter:
    """Nodes are given as variables, such as `$$ROOT`."""

    def __init__(self, budget: Budget) -> None:
        self.budget = budget
        self._numbers = itertools.count()
        self._keys_followed: list[str] = []
        self._arguments: dict[Answer, str] = {}
        self._empty: set[str] = set()
        """The nodes that stand for the unknown member of `[]`."""

    def variable(self) -> tuple[str, str]:
        """A fresh name, and the reference to it."""
        name = f"n{next(self._numbers)}"
        return name, "$$" + name

    # A subclass overrides the next six methods to keep track of where nodes are stored.

    def _node_variable(self) -> tuple[str, str]:
        """A name for each item of a list of nodes, and the reference to its node."""
        return self.variable()

    def _as_listed(self, node: str) -> Expression:
        return node

    def _listed(self, node: str, key: Expression, value: str, listing: Listing) -> Expression:
        """The nodes that `listing` finds in `value`, which `node` holds under `key`."""
        return listing(value)

    def _note_result(self, result: str, arguments: Sequence[str]) -> None:
        """A function computes the node `result` from these."""

    def _note_field(self, field: str) -> None:
        """This field of a row is about to be read as a node."""

    def row(self, name: str, node: str) -> Expression:
        """A row that holds a node under a name. The unknown member of `[]` is missing there."""
        return {name: MISSING if node in self._empty else node}

    def holds(self, goal: Goal, node: str) -> Expression:
        self.budget.step()
        match goal:
            case All() | Either():
                if not goal.parts:
                    return goal is goals.TRUE
                return {"$and" if isinstance(goal, All) else "$or": [self.holds(part, node) for part in goal.parts]}
            case Not():
                return {"$not": [self.holds(goal.goal, node)]}
            case Kind():
                return _of_kind(node, goal.kinds)
            case Test():
                return _passes(node, goal)
            case Given():
                name, constant = self.variable()
                return {"$let": {"vars": {name: {"$literal": goal.constant.value}}, "in": _passes(constant, goal.test)}}
            case Candidate():
                return True
            case KeyIs():
                return self.holds(goal.goal, self._keys_followed[-1])
            case Computed() | Result():
                return self._with_result(goal, node, lambda result: self.holds(goal.goal, result), False)
            case Joint():
                rows, name = self._joint_rows(goal, node, lambda *_: {})
                return for_some(rows, name, self.holds(goal.checks, node))
            case Below():
                name, member = self._node_variable()
                return for_some(self._descendants(node, members_in), name, self.holds(goal.goal, member))
            case Wild():
                with self._each_pair() as (name, value):
                    return for_some(self.pairs(node, goal.keys), name, self._holds_in(goal.goal, value))
        assert isinstance(goal, Stored)
        if goal.goal is goals.TRUE:
            return {"$not": [has_type(field(node, goal.key), "missing")]}
        name, value = self.variable()
        return {"$let": {"vars": {name: field(node, goal.key)}, "in": self._holds_in(goal.goal, value)}}

    def _holds_in(self, goal: Goal, value: str) -> Expression:
        """At some member of what a key holds."""
        name, member = self.variable()
        found = for_some(elements_in(value), name, self.holds(goal, member))
        on_empty = goals.assuming(goal, kinds.EMPTY)
        return found if on_empty is goals.FALSE else choose({"$eq": [value, []]}, self.holds(on_empty, value), found)

    def pairs(self, node: str, keys: KeySet = EVERY_KEY) -> Expression:
        """`{k, v}` for each of these keys that the node has."""
        keys = at_the_top(keys) if node == ROOT else keys
        every = {"$objectToArray": node if node == ROOT else choose(has_type(node, "object"), node, {"$literal": {}})}
        name, pair = self.variable()
        return every if keys == EVERY_KEY else {"$filter": {"input": every, "as": name, "cond": has_key(pair, keys)}}

    @contextmanager
    def _each_pair(self) -> Iterator[tuple[str, str]]:
        """A name for a wildcard's pair, and the reference to its value."""
        name, pair = self.variable()
        self._keys_followed.append(f"{pair}.k")
        yield name, f"{pair}.v"
        self._keys_followed.pop()

    def _with_result(
        self, goal: Computed | Result, node: str, use: Callable[[str], Expression], failed: Expression
    ) -> Expression:
        name, result = self.variable()
        if isinstance(goal, Result):
            arguments = [self._arguments[answer] for answer in goal.arguments]
        else:  # `$toBool` would take a subdocument.
            arguments = [choose(has_type(node, "object"), None, node)]
        self._note_result(result, arguments if isinstance(goal, Result) else [node])
        used = choose(has_type(result, "null", "missing"), failed, use(result))
        return {"$let": {"vars": {name: goal.formula.expression(arguments)}, "in": used}}

    def _joint_rows(self, goal: Joint, node: str, item: Item) -> tuple[Expression, str]:
        """The rows with a joint's arguments, and the name under which its checks, written next, look for one."""
        name, row = self.variable()
        fields = {answer: self.variable()[0] for answer in goal.arguments}

        def with_arguments(atom: Bind | Invented, found: str) -> Expression:
            if atom.answer not in fields:
                return item(atom, found)
            if isinstance(atom, Invented) and isinstance(atom.pattern, Literal):
                return {fields[atom.answer]: {"$literal": atom.pattern.value}}
            return self.row(fields[atom.answer], found)

        rows = self.yielded(goal.goal, node, with_arguments)
        self._arguments = {answer: f"{row}.{name}" for answer, name in fields.items()}
        for argument in self._arguments.values():
            self._note_field(argument)
        return rows, name

    def yielded(self, goal: Goal, node: str, item: Item) -> Expression:
        """An item for each way in which the goal binds its answers."""
        self.budget.step()
        if isinstance(goal, Bind | Invented):
            return [item(goal, node)]
        if not goal.binds:
            return choose(self.holds(goal, node), [{"$literal": {}}], [])
        if _is_too_deep(goal):
            return self._level_by_level(goal, node, item)
        match goal:
            case Either():
                return concatenation([self.yielded(part, node, item) for part in goal.parts])
            case All():
                rows, *others = (self.yielded(part, node, item) for part in _binding(goal))
                for other in others:
                    rows = self._join(rows, other)
                return choose(self.holds(_condition(goal), node), rows, [])
            case KeyIs():
                return self.yielded(goal.goal, self._keys_followed[-1], item)
            case Computed() | Result():
                return self._with_result(goal, node, lambda result: self.yielded(goal.goal, result, item), [])
            case Joint():
                rows, name = self._joint_rows(goal, node, item)
                return flat_map(rows, name, self._join([f"$${name}"], self.yielded(goal.checks, node, item)))
        assert isinstance(goal, Stored | Wild | Below)
        return concatenation([self._in_members(goal, node, item, elements_in), *self._in_empty(goal, node, item)])

    def _in_empty(self, step: Stored | Wild | Below, node: str, item: Item) -> list[Expression]:
        """What a step yields where it meets `[]`. Rules fire on its unknown member, but that is no answer itself."""

        def unless_answer(atom: Goal) -> Goal:
            return goals.FALSE if isinstance(atom, Bind) and len(atom.answer) == 1 else atom

        rest = step.map(lambda goal: goals.substitute(goals.assuming(goal, kinds.EMPTY), unless_answer))
        return [self._in_members(rest, node, item, _unknown_in)] if isinstance(rest, Stored | Wild | Below) else []

    def _in_members(self, step: Stored | Wild | Below, node: str, item: Item, listing: Listing) -> Expression:
        if isinstance(step, Wild):
            with self._each_pair() as (name, value):
                members = self._listed(node, self._keys_followed[-1], value, listing)
                return flat_map(self.pairs(node, step.keys), name, self._in_each(members, step.goal, item, listing))
        members = self._descendants(node, listing) if isinstance(step, Below) else self._members(node, step, listing)
        return self._in_each(members, step.goal, item, listing)

    def _in_each(self, members: Expression, goal: Goal, item: Item, listing: Listing) -> Expression:
        (name, member), binding = self._node_variable(), _binding(goal)
        if listing is _unknown_in:
            self._empty.add(member)
        if len(binding) != 1 or not isinstance(binding[0], Bind):
            return flat_map(members, name, self.yielded(goal, member, item))
        if goal is not binding[0]:
            members = {"$filter": {"input": members, "as": name, "cond": self.holds(_condition(goal), member)}}
        each = item(binding[0], member)
        return members if each == f"$${name}" else {"$map": {"input": members, "as": name, "in": each}}

    def _members(self, node: str, step: Stored | Wild, listing: Listing) -> Expression:
        name, value = self.variable()
        if isinstance(step, Wild):
            return flat_map(self.pairs(node, step.keys), name, self._listed(node, f"{value}.k", f"{value}.v", listing))
        listed = self._listed(node, {"$literal": step.key}, value, listing)
        return {"$let": {"vars": {name: field(node, step.key)}, "in": listed}}

    def _descendants(self, node: str, listing: Listing) -> Expression:
        """The nodes at any depth below. `$reduce` cannot stop early, so groups of rounds are skipped at the end."""
        every, (name, parent) = Wild(EVERY_KEY, goals.TRUE), self._node_variable()
        if listing is _unknown_in:
            parents = {"$concatArrays": [[self._as_listed(node)], self._descendants(node, elements_in)]}
            return flat_map(parents, name, self._members(parent, every, listing))
        below = flat_map("$$value.last", name, self._members(parent, every, listing))
        step = {"last": below, "found": {"$concatArrays": ["$$value.found", "$$value.last"]}}

        def rounds(start: Expression, each: Expression) -> Expression:
            unless_done = choose({"$eq": ["$$value.last", []]}, "$$value", each)
            return {"$reduce": {"input": {"$range": [0, _ROUNDS]}, "initialValue": start, "in": unless_done}}

        end = rounds({"last": self._members(node, every, listing), "found": []}, rounds("$$value", step))
        return {"$getField": {"field": "found", "input": end}}

    def _level_by_level(self, start: Goal, node: str, item: Item) -> Expression:
        """Slower than nesting, but for any depth: a loop lists the nodes that each step of the goal reaches."""
        (all_name, reached), (name, member) = self.variable(), self._node_variable()
        steps: list[Expression] = []
        found = []
        pending = [(start, 0)]
        for goal, source in pending:
            nodes = {"$arrayElemAt": [reached, source]}
            if not _is_too_deep(goal):
                found.append(flat_map(nodes, name, self.yielded(goal, member, item)))
            elif isinstance(goal, Either):
                pending += [(part, source) for part in goal.parts]
            elif isinstance(goal, Stored | Wild):
                steps.append(flat_map(nodes, name, self._members(member, goal, elements_in)))
                found += [flat_map(nodes, name, each) for each in self._in_empty(goal, member, item)]
                pending.append((goal.goal, len(steps)))
            else:
                steps.append({"$filter": {"input": nodes, "as": name, "cond": self.holds(_condition(goal), member)}})
                pending.append((_binding(goal)[0], len(steps)))
        branches = [{"case": {"$eq": ["$$this", number]}, "then": step} for number, step in enumerate(steps)]
        step = {"$switch": {"branches": branches}} if steps else []
        extended = {"$let": {"vars": {all_name: "$$value"}, "in": {"$concatArrays": [reached, [step]]}}}
        loop = {
            "$reduce": {"input": {"$range": [0, len(steps)]}, "initialValue": [[self._as_listed(node)]], "in": extended}
        }
        return {"$let": {"vars": {all_name: loop}, "in": concatenation(found)}}

    def _join(self, left: Expression, right: Expression) -> Expression:
        (all_name, rights), (left_name, one), (right_name, other) = (self.variable() for _ in range(3))
        merged = {"$map": {"input": rights, "as": right_name, "in": {"$mergeObjects": [one, other]}}}
        return {"$let": {"vars": {all_name: right}, "in": flat_map(left, left_name, merged)}}


def _binding(goal: Goal) -> list[Goal]:
    return [part for part in goals.conjuncts(goal) if part.binds]


def _condition(goal: Goal) -> Goal:
    return goals.all_of(part for part in goals.conjuncts(goal) if not part.binds)


def _is_too_deep(goal: Goal) -> bool:
    """Answers that have to be joined at one node can only be nested, and so can those that need a wildcard's key."""
    if goal.height <= _NESTED_KEYS or len(_binding(goal)) != 1:
        return False
    if isinstance(goal, Wild):
        return not any(isinstance(atom, KeyIs) for atom in goals.atoms(goal.goal))
    return isinstance(goal, All | Either | Stored)


def _of_kind(node: str, mask: int) -> Expression:
    # `$type` names are compared under the query's collation, which keeps them apart.
    inside, outside = kinds.aliases(mask), kinds.aliases(kinds.ANY & ~mask)
    if not inside or not outside:
        return bool(inside)
    return has_type(node, *inside) if len(inside) <= len(outside) else {"$not": [has_type(node, *outside)]}


def _passes(node: str, test: Test) -> Expression:
    operand = {"$literal": test.operand.value if isinstance(test.operand, Literal) else test.operand}
    if test.operator == "$eq":
        return {"$eq": [node, operand]}
    if test.operator == "$in":
        return {"$in": [node, operand]}
    if test.operator == "$regex":
        # `$substrBytes` turns a symbol into the string that `$regexMatch` insists on.
        search = {"$regexMatch": {"input": {"$substrBytes": [node, 0, -1]}, "regex": operand}}
        return choose(_of_kind(node, kinds.TEXT), search, {"$eq": [node, operand]})
    if test.operator == "$mod":
        whole = {"$convert": {"input": node, "to": "long", "onError": None}}
        divisor, remainder = ({"$arrayElemAt": [operand, index]} for index in (0, 1))
        return choose({"$isNumber": [node]}, {"$eq": [{"$mod": [whole, divisor]}, remainder]}, False)
    conditions = [_of_kind(node, test.kinds), {test.operator: [node, operand]}]
    if test.kinds == kinds.NUMBER:
        # Expressions put NaN below every number; filters do not compare it with them.
        conditions.append({"$eq": [{"$eq": [node, _NAN]}, {"$eq": [operand, _NAN]}]})
    return {"$and": conditions}
