"""Applies rules to one document until nothing is new.

The result is a graph. Two firings of one head with the same bindings, at nodes in the same contexts, would grow the
same subtree, so they get the same node. That keeps it finite, but for rules that wrap subdocuments again and again.
"""

import itertools
from dataclasses import dataclass, field

from tests.oracle.rules import Glob
from tests.oracle.values import passes, sort_key, type_of

_MOST_WRAPPINGS = 8
_ANY_PATH = Glob("**")


class TooLarge(Exception):
    """The chase has taken more steps than it was allowed."""


@dataclass(eq=False)
class Node:
    type: str
    """As in `$type`, or "empty" for the unknown member of `[]` and of `_`."""
    value: object = None
    """As stored, or as its head builds it."""
    head: object = None
    """For an invented node, the part of a head that it stands for."""
    wrappings: int = 0
    edges: dict = field(default_factory=dict)
    """For each key its members, each with how it came to be one: "stored", "built" or "inferred"."""
    contexts: set = field(default_factory=set)
    """The rests of the contexts whose beginnings the path to here has met."""
    sources: frozenset = frozenset()
    """The stored nodes that it is or is made from. A constant has none, and neither has a wildcard's key."""

    @property
    def is_empty_array(self):
        return self.type == "empty" and self.head is None

    @property
    def is_value(self):
        return self.type not in ("object", "null", "empty")

    def members(self, key):
        return list(self.edges.get(key, ()))

    def shown(self, key):
        """The members that results show. An empty array adds none."""
        return [member for member in self.members(key) if not member.is_empty_array]

    def with_repeats(self, key, repeats, value_of=lambda member: member.value):
        """The members with all the key's own repeats, for "own", or with one for each occurrence, for "all"."""
        own = [member for member in self.shown(key) if self.edges[key][member] != "inferred"]
        known = {sort_key(value_of(member)) for member in own}
        others = {
            (sort_key(value_of(member)), member.sources if repeats == "all" else None): member
            for member in self.shown(key)
            if sort_key(value_of(member)) not in known
        }
        return own + list(others.values())

    def stored(self, glob):
        edges = ((key, members) for key, members in self.edges.items() if glob.matches(key))
        return [(key, member) for key, members in edges for member, origin in members.items() if origin == "stored"]


class Chase:
    """`root` is the result, and `complete` is false if it had to be cut short. Functions need a `Calculator`."""

    def __init__(self, rules, document, calculator=None, most_steps=10**7):
        self._calculator = calculator
        self._steps_left = most_steps
        self._nodes = []
        self._invented = {}
        self._key_nodes = {}
        self._anywhere = {(rule, rule.context) for rule in rules if rule.context[:1] != ("$$ROOT",)}
        self.complete = True
        self.root = self._store(document)
        self.root.contexts |= {(rule, rule.context[1:]) for rule in rules if rule.context[:1] == ("$$ROOT",)}
        heads = [(rule, key, term) for rule in rules for key, term in rule.head.content]
        renames = [(rule, key, term) for rule, key, term in heads if rule.renames(term)]
        while True:
            # A node's contexts must be final before anything is invented at it.
            while self._apply(renames) | self._spread_contexts():
                pass
            if not self._apply([head for head in heads if head not in renames]):
                break

    def _step(self):
        self._steps_left -= 1
        if self._steps_left < 0:
            raise TooLarge

    def _new(self, *arguments):
        node = Node(*arguments, contexts=set(self._anywhere))
        self._nodes.append(node)
        return node

    def _store(self, value, type=None):
        node = self._new(type or type_of(value), value)
        node.sources = frozenset([node])
        for key, held in value.items() if isinstance(value, dict) else ():
            members = [self._store(item) for item in (held if isinstance(held, list) else [held])]
            node.edges[key] = dict.fromkeys(members or [self._store(None, "empty")], "stored")
        return node

    def _spread_contexts(self):
        before = sum(len(node.contexts) for node in self._nodes)
        for node in self._nodes:
            for rule, rest in [each for each in node.contexts if each[1]]:
                if rest[0] == _ANY_PATH:
                    node.contexts.add((rule, rest[1:]))
                reached = [m for _, m in node.stored(rest[0])] if isinstance(rest[0], Glob) else node.members(rest[0])
                for member in reached:
                    member.contexts.add((rule, rest if rest[0] == _ANY_PATH else rest[1:]))
        return sum(len(node.contexts) for node in self._nodes) > before

    def _apply(self, heads):
        grew = False
        for node in [node for node in self._nodes if not node.is_value]:
            for rule, key, term in heads:
                for bound in self._matches(rule.body, node) if (rule, ()) in node.contexts else ():
                    if any(self._value(call, bound) is None for call in rule.head.calls()):
                        continue
                    member = self._member(node, term, bound)
                    if member is not None and member not in node.edges.get(key, ()):
                        node.edges.setdefault(key, {})[member] = "inferred"
                        grew = True
        return grew

    def _matches(self, term, node):
        """Each way to bind the variables."""
        self._step()
        match term.form:
            case "variable":
                return [{term.content: node}] if node.is_value or term.content.startswith("?") else []
            case "blank":
                return [{}]
            case "constant":
                return [{}] * passes(node.type, node.value, "$eq", term.content)
            case "tests":
                return [{}] * all(passes(node.type, node.value, *test) for test in term.content)
        if node.is_value and not (term.content and all(key == _ANY_PATH for key, _ in term.content)):
            return []
        found = []
        for parts in itertools.product(*(self._along(key, inner, node) for key, inner in term.content)):
            self._step()
            found.append({name: bound for part in parts for name, bound in part.items()})
        return found

    def _along(self, key, term, node):
        if not isinstance(key, Glob):
            found = [bound for member in node.members(key) for bound in self._matches(term, member)]
        elif key == _ANY_PATH:
            below = [bound for _, member in node.stored(key) for bound in self._along(key, term, member)]
            found = self._matches(term, node) + below
        else:
            found = [
                bound | ({key.variable: self._key_nodes.setdefault(name, Node("string", name))} if key.variable else {})
                for name, member in node.stored(key)
                for bound in self._matches(term, member)
            ]
        return list({tuple(bound.items()): bound for bound in found}.values())

    def _value(self, term, bound):
        if term.form != "call":
            return bound[term.content].value if term.form == "variable" else term.content
        arguments = [self._value(argument, bound) for argument in term.arguments]
        return None if any(each is None for each in arguments) else self._calculator(term.content, arguments)

    def _member(self, node, term, bound):
        if term.form == "variable":
            return bound[term.content]
        used = [bound[name] for name in term.variables()]
        wrappings = 1 + max((each.wrappings for each in used if not each.is_value), default=0)
        if wrappings > _MOST_WRAPPINGS:
            self.complete = False
            return None
        identity = (term, *used, frozenset(node.contexts))
        if identity not in self._invented:
            self._invented[identity] = self._build(term, bound, wrappings)
        return self._invented[identity]

    def _build(self, term, bound, wrappings):
        if term.form == "variable":
            return bound[term.content]
        node = self._invent(term, bound, wrappings)
        node.sources = frozenset().union(*(bound[name].sources for name in term.variables()))
        return node

    def _invent(self, term, bound, wrappings):
        if term.form == "blank":
            return self._new("empty", None, term, wrappings)
        if term.form != "tree":
            value = self._value(term, bound)
            return self._new(type_of(value), value, term)
        node = self._new("object", {}, term, wrappings)
        for number, (key, inner) in enumerate(term.content):
            member = self._build(inner, bound, wrappings)
            earlier = [each.content for name, each in term.content[:number] if (name, each.form) == (key, "variable")]
            if inner.form != "variable" or inner.content not in earlier:
                node.edges.setdefault(key, {})[member] = "built"
                node.value.setdefault(key, []).append(member)
        for key, members in node.value.items():
            values = [member.value for member in members if not member.is_empty_array]
            node.value[key] = (
                values[0] if len(members) == len(values) == 1 and not isinstance(values[0], list) else values
            )
        return node


def materialised(root, inferable, *, bare=False):
    """The chased document as `show: "inferred"` gives it, with the `inferable` keys at the top as arrays.

    What a head invents inside something that it invented, with no stored subdocument between, is left as built.
    """
    return _shown(root, set() if bare else set(inferable), bare, frozenset(), is_root=True)


def _shown(node, as_arrays, bare, heads, *, is_root=False):
    if not node.edges or node.head in heads:
        return node.value
    heads = frozenset() if node.head is None else heads | {node.head}
    document = dict(node.value or {})
    for key, members in node.edges.items():
        if key == "_id" and is_root:
            continue
        shown = {member: _shown(member, (), bare, heads) for member in node.shown(key)}
        own = [member for member in shown if members[member] != "inferred"]
        known = {sort_key(shown[member]) for member in own}
        distinct = list({sort_key(value): value for value in reversed(shown.values())}.values())
        if not shown:
            if key in as_arrays:
                document.pop(key, None)
        elif key in as_arrays or len(distinct) > len(known):
            alone = bare and len(distinct) == 1 and not isinstance(distinct[0], list)
            document[key] = distinct[0] if alone else sorted(distinct, key=sort_key)
        elif not isinstance(document.get(key), list):
            document[key] = shown[own[0]]
        else:
            document[key] = [shown[member] for member in own]
    return document
