"""The oracle's own reader of `->` rules, one to a line. It trusts its input, and knows no headings."""

import datetime
import json
import re
from dataclasses import dataclass

from bson import Decimal128, Int64, ObjectId, Regex

_TOKEN = re.compile(r"""\s*(#.*|->|"(?:[^"\\]|\\.)*"|/[^/]+/[a-z]*|-?\d+\.\d+|[-\w*$?]+|\S)""")
_CONSTRUCTORS = {
    "ISODate": datetime.datetime.fromisoformat,
    "ObjectId": ObjectId,
    "NumberLong": Int64,
    "NumberDecimal": Decimal128,
}


@dataclass(frozen=True)
class Glob:
    """`*`, `phone_*` or `**`, and the variable that takes the key."""

    text: str
    variable: str | None = None

    def matches(self, key):
        return re.fullmatch(".*".join(map(re.escape, self.text.split("*"))), key, re.DOTALL) is not None


@dataclass(frozen=True, eq=False)
class Term:
    """`form` is "tree" (with pairs of key and term), "variable", "blank", "constant", "tests" or "call"."""

    form: str
    content: object = None
    arguments: tuple = ()

    def walk(self):
        yield self
        for inner in [term for _, term in self.content] if self.form == "tree" else self.arguments:
            yield from inner.walk()

    def keys(self):
        return [key for term in self.walk() if term.form == "tree" for key, _ in term.content]

    def variables(self):
        return list(dict.fromkeys(term.content for term in self.walk() if term.form == "variable"))

    def calls(self):
        return [term for term in self.walk() if term.form == "call"]


@dataclass(frozen=True, eq=False)
class Rule:
    context: tuple
    """Keys, after "$$ROOT" if they start at the top."""
    body: Term
    head: Term

    def renames(self, term):
        """Whether an edge of the head to `term` is the body's one edge under another key."""
        if len(self.body.content) != 1 or term.form != "variable" or not term.content.startswith("?"):
            return False
        ((key, only),) = self.body.content
        return only.content == term.content and key != Glob("**")

    def features(self):
        found = {"context"} if self.context else set()
        globs = [key for key in self.body.keys() if isinstance(key, Glob)]  # noqa: SIM118
        found |= {
            "any path" if glob.text == "**" else "key variable" if glob.variable else "wildcard" for glob in globs
        }
        found |= {"wildcard context" for key in self.context if isinstance(key, Glob)}
        found |= {"function of several" if len(call.variables()) > 1 else "function" for call in self.head.calls()}
        if all(self.renames(term) for _, term in self.head.content):
            return found | {"key inclusion"}
        if not self.body.content:
            return found | {"mandatory path"}
        shares = any(name.startswith("?") for name in self.head.variables())
        return found | {"general tree rule" if shares else "frontier-constrained"}


def read_rules(text):
    lines = ([token for token in _TOKEN.findall(line) if not token.startswith("#")] for line in text.splitlines())
    return [_Reader(tokens).rule() for tokens in lines if tokens]


def inferable_keys(rules):
    return {key for rule in rules for key in rule.head.keys()}  # noqa: SIM118


def _nested(keys, term):
    for key in reversed(keys):
        term = Term("tree", ((key, term),))
    return term


class _Reader:
    def __init__(self, tokens):
        self._tokens = [*tokens, ""]

    def _take(self, expected):
        return self._tokens[0] == expected and bool(self._tokens.pop(0))

    def _list(self, read, end):
        items = []
        while not self._take(end):
            items.append(read())
            self._take(",")
        return items

    def rule(self):
        context = ()
        if self._take("within"):
            context = self._path()
            assert self._take(":")
        body = self._side()
        assert self._take("->"), self._tokens
        rule = Rule(context, body, self._side())
        assert self._tokens == [""], self._tokens
        return rule

    def _side(self):
        return self._term() if self._tokens[0] == "{" else _nested(self._path(), Term("variable", "?x"))

    def _path(self):
        token = self._tokens.pop(0)
        if token.startswith('"'):
            key = json.loads(token)
        elif "*" in token:
            text, sign, name = token.partition("$")
            key = Glob(text, sign + name or None)
        else:
            key = token
        return (key, *self._path()) if self._take(".") else (key,)

    def _edges(self):
        keys = self._path()
        assert self._take(":")
        terms = self._list(self._term, "]") if self._take("[") else [self._term()]
        return [_nested(keys, term).content[0] for term in terms]

    def _test(self):
        operator = self._tokens.pop(0)
        assert self._take(":")
        if self._take("["):
            return operator, [term.content for term in self._list(self._term, "]")]
        return operator, self._term().content

    def _argument(self):
        term = self._term()
        return Term("constant", term.content[0][1]) if term.form == "tests" else term  # A regular expression.

    def _term(self):
        token = self._tokens.pop(0)
        if token == "{" and self._tokens[0].startswith("$"):
            return Term("tests", self._list(self._test, "}"))
        if token == "{":
            return Term("tree", tuple(edge for edges in self._list(self._edges, "}") for edge in edges))
        if token.startswith("/"):
            return Term("tests", [("$regex", Regex(*token[1:].rsplit("/", 1)))])
        if token[0] in "$?":
            return Term("variable", token)
        if token in ("_", "null"):
            return Term("blank")
        if not self._take("("):
            return Term("constant", json.loads(token))
        arguments = tuple(self._list(self._argument, ")"))
        if token in _CONSTRUCTORS:
            return Term("constant", _CONSTRUCTORS[token](arguments[0].content))
        return Term("call", token, arguments)
