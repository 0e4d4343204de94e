"""Expressions that write the members of chosen inferable keys, or of all, into a document.

The first inferable key on a named path becomes an array. Other keys, and every key in the bare form, stay
as they were stored or built unless something more is inferred for them. The array holds the distinct members, unless a
mark of `repeats` asks for more.
"""

from __future__ import annotations

from collections.abc import Hashable, Sequence, Set
from dataclasses import dataclass, replace
from typing import Any, Final

from rewriting.base.errors import NeedsSummary, Unsupported
from rewriting.filters.write_expression import (
    MISSING,
    ROOT,
    Expression,
    choose,
    concatenation,
    elements_in,
    field,
    for_some,
    has_key,
    has_type,
    is_plain_key,
)
from rewriting.logic import goals, kinds
from rewriting.logic.goals import Bind, Goal, Stored
from rewriting.logic.key_sets import KeySet, at_the_top
from rewriting.logic.planning_context import PlanningContext
from rewriting.logic.summary import Anything, SummaryNode, any_child, merged, origins
from rewriting.members.answers import AnswerWriter, Reasoner, as_only_member, written
from rewriting.members.occurrences import without_copies, yields_each_node_once
from rewriting.members.origins import Group, groups_of
from rewriting.query.paths import ANY_KEY, EVERYTHING, UNNAMED, Path, Selection, inside
from rewriting.query.repeats import COUNTED, UNWOUND
from rewriting.unfolding.places import Place

ANSWER: Final = ("member",)
WHOLE: Final[Selection] = {EVERYTHING: {}}
_NO_KEYS: Final[Expression] = {"$literal": {}}


def materialise(
    rewriter: Reasoner,
    target: PlanningContext,
    selection: Selection,
    marked: Set[Path] = frozenset(),
    *,
    typed: bool = False,
) -> dict[str, Any]:
    """The stage that writes the selected keys. Those on the `marked` paths keep repeats.

    With `typed`, equal numbers of two types are two members.
    """

    def write(writer: AnswerWriter) -> Expression:
        materialiser = _Materialiser(writer, typed)
        root = _Node(ROOT, writer.program.places.root, writer.target.root, frozenset(marked))
        if EVERYTHING in selection or not all(map(is_plain_key, selection)):
            return {"$replaceWith": {"$mergeObjects": [ROOT, materialiser.additions(root, selection) or _NO_KEYS]}}
        return {"$set": {key: materialiser.key(root, key, inner) for key, inner in selection.items()}}

    return dict(written(rewriter, target, ("materialise", repr(selection), frozenset(marked), typed), write))


@dataclass(frozen=True, slots=True)
class _Node:
    variable: str
    place: Place
    summary: SummaryNode
    marked: frozenset[Path]
    """The paths below the node whose readers need repeats."""
    keeps_form: bool = False
    heads: frozenset[Hashable] = frozenset()
    """The rule heads that may have built this node or its ancestors, back to the nearest stored one."""
    certain_heads: frozenset[Hashable] = frozenset()

    def toward(self, key: str) -> _Node:
        """The node with only the marks inside the members of a key."""
        return replace(self, marked=frozenset(inside(self.marked, (key,))))


class _Materialiser:
    def __init__(self, writer: AnswerWriter, typed: bool) -> None:
        self._writer = writer
        self._inferable = writer.program.inferable
        self._typed = typed

    def additions(self, node: _Node, selection: Selection) -> Expression | None:
        """A document of the keys that change at a node. None if it is certain that none does."""
        named = {key: inner for key, inner in selection.items() if key not in UNNAMED}
        deep = WHOLE if EVERYTHING in selection else {}
        fields = {key: self.key(node, key, inner | deep) for key, inner in named.items()}
        if len(named) == len(selection) or node.place.has_no_rules:
            return _document(fields) if fields else None
        if deep and node.summary.height is None and self._writer.program.places.reach_any_depth:
            raise NeedsSummary("rules may apply at every depth of a whole document")
        others = replace(node, keeps_form=True)
        # Keys whose members are of one origin are extended in one loop with the stored keys, to keep the size linear.
        alike: dict[str, Expression] = {}
        reached: list[SummaryNode] = []
        fixed = frozenset({"_id"} if node.variable == ROOT else ())
        for key in sorted(self._inferable - named.keys() - fixed):
            goal = self._members(node, key)
            if goal is goals.FALSE or (_is_own(goal, key) and not node.heads):
                continue
            groups = self._groups(goal, node, key) if deep else []
            if len(groups) > 1 or node.heads:
                fields[key] = self.key(others, key, deep)
            else:
                alike[key] = self.key(others, key, {})
                reached += [group.summary for group in groups]
        parts = [_document(alike)] if alike else []
        if deep and None in origins(node.summary) | ({None} if node.variable == ROOT else set()):
            parts = self._with_children(others, parts, reached, fixed.union(fields))
        parts += [_document(fields)] if fields else []
        return {"$mergeObjects": parts} if len(parts) > 1 else next(iter(parts), None)

    def _with_children(
        self, node: _Node, alike: list[Expression], reached: Sequence[SummaryNode], done: frozenset[str]
    ) -> list[Expression]:
        """Writes inferred keys inside the members of `alike` and of the node's stored keys, except those `done`."""
        writer, keys = self._writer, KeySet(without=done)
        keys = at_the_top(keys) if node.variable == ROOT else keys
        child = any_child(node.summary, keys)
        if child is None and not reached:
            return alike
        summary = merged([*reached, *([] if child is None else [child])])
        (name, pair), (members_name, members) = writer.variable(), writer.variable()
        named, sets = node.place.branches(keys)
        for place in dict.fromkeys(map(node.place.child, named)):
            sets.append((KeySet(only=frozenset(key for key in named if node.place.child(key) is place)), place))
        each: Expression = pair
        for some, place in sets:
            if (
                extended := self._extend(elements_in(f"{pair}.v"), node.toward(ANY_KEY), place, summary, WHOLE)
            ) is not None:
                value = {"$let": {"vars": {members_name: extended}, "in": _in_stored_form(members, f"{pair}.v")}}
                each = choose(has_key(pair, some), {"k": f"{pair}.k", "v": value}, each)
        if each is pair:
            return alike
        own = choose(has_type(node.variable, "object"), node.variable, _NO_KEYS)
        pairs = {"$objectToArray": {"$mergeObjects": [own, *alike]}}
        return [{"$arrayToObject": {"$map": {"input": pairs, "as": name, "in": each}}}]

    def key(self, node: _Node, key: str, selection: Selection) -> Expression:
        name, value = self._writer.variable()
        new = self._inferred if key in self._inferable else self._passed_through
        return {"$let": {"vars": {name: field(node.variable, key)}, "in": new(node.toward(key), key, value, selection)}}

    def _members(self, node: _Node, key: str) -> Goal:
        return self._writer.unfold(node.place, goals.edge(key, Bind(ANSWER, None)), node.summary)

    def _groups(self, members: Goal, node: _Node, key: str) -> list[Group]:
        return groups_of(members, node.summary, ANSWER, self._child(node, key), key, self._writer.budget)

    def _keeps_form(self, node: _Node) -> bool:
        return node.keeps_form or self._writer.target.bare

    @staticmethod
    def _child(node: _Node, key: str) -> Place:
        return node.place.child(key, stored=not node.heads)

    def _passed_through(self, node: _Node, key: str, value: str, selection: Selection) -> Expression:
        summary = node.summary.child(key) or Anything(0)
        name, members = self._writer.variable()
        extended = self._extend(elements_in(value), node, self._child(node, key), summary, selection)
        return {"$let": {"vars": {name: extended}, "in": _in_stored_form(members, value)}} if extended else value

    def _use(self, node: _Node) -> str | None:
        """How a key is read, given the marks inside it: `COUNTED`, `UNWOUND`, or None for distinct members."""
        if self._writer.target.repeats:
            return COUNTED
        if any(UNWOUND in path for path in node.marked):
            return UNWOUND
        return COUNTED if node.marked else None

    def _inferred(self, node: _Node, key: str, value: str, selection: Selection) -> Expression:
        writer, keeps, use = self._writer, self._keeps_form(node), self._use(node)
        goal, own = self._members(node, key), self._child(node, key)
        groups = self._groups(goal, node, key) if selection else [Group(goal, own, node.summary)]
        inner = replace(node, keeps_form=True)
        if use is not None and len(groups) == 1:
            return self._with_repeats(node, key, value, selection, groups[0], use)
        names = [writer.variable() for _ in groups]
        lists = {
            name: writer.nodes(group.goal, node.variable, ANSWER)
            for (name, _), group in zip(names, groups, strict=True)
            if keeps or use is None
        }
        (unchanged_name, unchanged), (members_name, members) = writer.variable(), writer.variable()
        # One group has the key's own members, whose form can be kept if the others have nothing to add.
        owner = next((n for n, group in enumerate(groups) if self._has_own(group, node, key)), 0)
        extended = []
        for number, ((_, raw), group) in enumerate(zip(names, groups if use is None else (), strict=False)):
            source = self._distinct(raw) if selection else raw
            if keeps:
                source = choose(unchanged, elements_in(value) if number == owner else [], source)
            extended.append(self._extend(source, inner, group.place, group.summary, selection) or source)
        if use is not None:
            extended = [self._across_groups(inner, key, selection, groups, use)]
        result = self._as_result(members if use else self._distinct(members))
        if keeps:
            result = choose(unchanged, _in_stored_form(members, value), result)
        result = {"$let": {"vars": {members_name: concatenation(extended)}, "in": result}}
        if keeps:
            raws = [raw for _, raw in names]
            nothing_new = {"$setIsSubset": [self._marked(concatenation(raws)), self._marked(elements_in(value))]}
            if len(groups) > 1:
                # The same subdocument under another context may have more inferred inside it.
                others = {"$concatArrays": raws[:owner] + raws[owner + 1 :]}
                name, member = writer.variable()
                growing = has_type(member, "object", *kinds.aliases(kinds.UNKNOWN))
                nothing_new = {"$and": [nothing_new, {"$not": [for_some(others, name, growing)]}]}
            result = {"$let": {"vars": {unchanged_name: nothing_new}, "in": result}}
        return {"$let": {"vars": lists, "in": result}} if lists else result

    def _as_result(self, members: Expression) -> Expression:
        """A key with no member is left out, and in the bare form a single member has no array around it."""
        name, listed = self._writer.variable()
        result: Expression = listed
        if self._writer.target.bare:
            first_name, first = self._writer.variable()
            alone = {"$let": {"vars": {first_name: {"$first": listed}}, "in": as_only_member(first)}}
            result = choose({"$eq": [{"$size": listed}, 1]}, alone, result)
        return {"$let": {"vars": {name: members}, "in": choose({"$eq": [listed, []]}, MISSING, result)}}

    def _with_repeats(
        self, node: _Node, key: str, value: str, selection: Selection, group: Group, use: str
    ) -> Expression:
        """The key's own members as they are stored, and then the inferred ones that it does not store."""
        writer = self._writer
        others = goals.any_of(part for part in goals.disjuncts(group.goal) if not _is_own(part, key))
        if use == COUNTED:
            others = without_copies(others, origins(node.summary), key)
        if use == UNWOUND:
            inferred = self._distinct(writer.nodes(others, node.variable, ANSWER))
        elif yields_each_node_once(others):
            inferred = writer.nodes(others, node.variable, ANSWER)
        else:
            inferred = _members_of(self._distinct(writer.occurrences(others, node.variable, ANSWER, key)))
        (own_name, own), (new_name, new), (name, members) = (writer.variable() for _ in range(3))
        every = {"$concatArrays": [own, new]}
        extended = self._extend(every, replace(node, keeps_form=True), group.place, group.summary, selection) or every
        result = self._as_result(members)
        if self._keeps_form(node):
            result = choose({"$eq": [new, []]}, _in_stored_form(members, value), result)
        return _bound({own_name: elements_in(value), new_name: self._without(inferred, own), name: extended}, result)

    def _across_groups(
        self, node: _Node, key: str, selection: Selection, groups: Sequence[Group], use: str
    ) -> Expression:
        """The same for members of several origins, which can be compared only with their inferred keys written."""
        writer, lists = self._writer, []
        for group in groups:
            name, rows = writer.variable()
            goal = without_copies(group.goal, origins(node.summary), key) if use == COUNTED else group.goal
            found = self._distinct(writer.occurrences(goal, node.variable, ANSWER, key))
            extended = self._extend(_members_of(rows), node, group.place, group.summary, selection)
            pairs = {"$zip": {"inputs": [rows, extended]}}
            changed = {
                "$map": {
                    "input": pairs,
                    "in": {"$mergeObjects": [{"$first": "$$this"}, {"member": {"$last": "$$this"}}]},
                }
            }
            lists.append(found if extended is None else _bound({name: found}, changed))
        (all_name, rows), (own_name, own) = writer.variable(), writer.variable()
        stored = _members_of({"$filter": {"input": rows, "cond": "$$this.own"}})
        others = _members_of(rows) if use == COUNTED else self._distinct(_members_of(rows))
        return _bound(
            {all_name: self._distinct(concatenation(lists)), own_name: stored},
            {"$concatArrays": [own, self._without(others, own)]},
        )

    def _without(self, members: Expression, own: str) -> Expression:
        """The members that equal none in `own`, with their repeats."""
        (all_name, found), (own_name, marked), (name, member) = (self._writer.variable() for _ in range(3))
        kept = {"$filter": {"input": found, "as": name, "cond": {"$not": [{"$in": [self._mark(member), marked]}]}}}
        # Mostly one of the two is empty, or they share nothing, and then no member is looked for in turn.
        is_apart = {"$eq": [{"$setIntersection": [self._marked(found), marked]}, []]}
        unless_apart = _bound({own_name: self._marked(own)}, choose(is_apart, found, kept))
        return _bound({all_name: members}, choose({"$eq": [own, []]}, found, unless_apart))

    def _has_own(self, group: Group, node: _Node, key: str) -> bool:
        child = node.summary.child(key)
        return child is not None and group.place is self._child(node, key) and origins(group.summary) == origins(child)

    def _mark(self, member: str) -> Expression:
        """A member in a form that equals another's only if they are the same: a hash ignores the collation."""
        marks = {"hash": {"$toHashedIndexKey": member}} if self._writer.target.collated else {}
        marks |= {"type": {"$type": member}} if self._typed else {}
        return {"member": member, **marks} if marks else member

    def _marked(self, members: Expression) -> Expression:
        name, member = self._writer.variable()
        mark = self._mark(member)
        return members if mark is member else {"$map": {"input": members, "as": name, "in": mark}}

    def _distinct(self, members: Expression) -> Expression:
        if (marked := self._marked(members)) is members:
            return {"$setUnion": [members]}
        return _members_of({"$setUnion": [marked]})

    def _extend(
        self, members: Expression, parent: _Node, place: Place, summary: SummaryNode, selection: Selection
    ) -> Expression | None:
        """The members with the selected keys written into them. None if they stay as they are."""
        if not selection or not origins(summary):
            return None
        built = origins(summary) - {None}
        if EVERYTHING in selection and not built.isdisjoint(parent.heads):
            if not origins(summary) <= parent.certain_heads:
                raise Unsupported("inferable keys cannot be returned where a rule's head recurs among other members")
            selection = {key: inner for key, inner in selection.items() if key != EVERYTHING}
        (name, member), (added_name, added) = self._writer.variable(), self._writer.variable()
        heads = parent.heads | built if built else frozenset()
        certain = (
            frozenset() if None in origins(summary) else parent.certain_heads | (built if len(built) == 1 else set())
        )
        additions = self.additions(
            _Node(member, place, summary, parent.marked, parent.keeps_form, heads, certain), selection
        )
        if additions is None:
            return None
        if not self._writer.program.has_mandatory_paths:
            # This is repeated for each level of the document, so keep it shallow: MongoDB limits nesting.
            whole = additions if "$arrayToObject" in additions else {"$mergeObjects": [member, additions]}
            return {"$map": {"input": members, "as": name, "in": choose(has_type(member, "object"), whole, member)}}
        # A mandatory path turns an unknown member into a document.
        unknown = choose({"$eq": [added, _NO_KEYS]}, member, added)
        grown = choose(has_type(member, "object"), {"$mergeObjects": [member, added]}, unknown)
        each = {"$let": {"vars": {added_name: additions}, "in": grown}}
        can_grow = has_type(member, "object", *kinds.aliases(kinds.UNKNOWN))
        return {"$map": {"input": members, "as": name, "in": choose(can_grow, each, member)}}


def _is_own(goal: Goal, key: str) -> bool:
    """Whether the goal yields just what the key itself stores."""
    return isinstance(goal, Stored) and goal.key == key and isinstance(goal.goal, Bind)


def _members_of(rows: Expression) -> Expression:
    return {"$map": {"input": rows, "in": "$$this.member"}}


def _bound(variables: dict[str, Expression], body: Expression) -> Expression:
    """A `$let` in which each variable may use those before it."""
    for name, value in reversed(variables.items()):
        body = {"$let": {"vars": {name: value}, "in": body}}
    return body


def _document(fields: dict[str, Expression]) -> Expression:
    """An expression for a document with these fields. A field whose value is missing is left out."""
    plain = {key: value for key, value in fields.items() if is_plain_key(key)}
    others = [
        {"$setField": {"field": {"$literal": key}, "input": _NO_KEYS, "value": value}}
        for key, value in fields.items()
        if key not in plain
    ]
    return {"$mergeObjects": [plain, *others]}


def _in_stored_form(members: str, value: str) -> Expression:
    return choose({"$isArray": [value]}, members, {"$first": members})
