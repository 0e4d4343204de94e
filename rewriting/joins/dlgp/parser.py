"""The grammar of DLGP 2.1, with version 1's quoted predicates and ECompleto's negation and disjunction.

    document    (directive | statement)*
    directive   @base IRI | @prefix NAME: IRI | @top predicate | @una | @facts | @rules | @constraints | @queries
    statement   [label]? (atoms | head :- atoms? | ! :- atoms | ? (terms)? :- atoms?) .
    head        atoms | [disjunct, ...]
    atom        predicate(terms) | term = term | -predicate(terms)

A statement with a mistake is reported and skipped, so that one reading finds them all.
"""

import re
from collections.abc import Callable, Iterator
from typing import Final, Literal, NamedTuple

from rewriting.base.errors import Position, Problem
from rewriting.joins.dlgp.literals import XSD, UnknownDatatype, read_number, read_string, read_typed
from rewriting.joins.dlgp.tokens import END, IRI, NAME, NUMBER, STRING, Tokens
from rewriting.joins.formulas.ontology import Ontology
from rewriting.joins.formulas.terms import Atom, Constant, Term, Terms, Var, variables_of
from rewriting.joins.formulas.vocabulary import EQUALS

_SECTIONS: Final = ("@facts", "@rules", "@constraints", "@queries")
_HINTS: Final = (
    (("->", "=>", "<-"), "a rule is written head first: head(X) :- body(X)."),
    (("#", "//"), "a comment starts with %"),
    (("\u201c", "\u201d", "\u2018", "\u2019"), "use straight quotes"),
    (("$",), "a variable starts with a capital letter"),
    (("{",), "mappings belong in the file given to --rules"),
)


class Mistake(Exception):
    """Ends the reading of one statement. Its arguments are a message and a hint."""


class WrittenStatement(NamedTuple):
    """A statement as it is written. A fact is a rule with no body."""

    kind: Literal["rule", "constraint", "query"]
    label: str
    head: tuple[Atom, ...]
    """A query has one atom here, which holds its answers."""
    body: tuple[Atom, ...]
    position: Position
    text: str
    """The source text, kept for queries only."""
    unsupported_reason: str
    """The unsupported feature that it uses, if any. Its atoms then approximate it, and derive at least as much."""
    unbound: Terms
    """The variables that the approximation leaves free to take any value."""


Naming = Callable[[str, int, bool], str]
"""The predicate for a name and an arity, given whether it is in a query. It may raise `Mistake`."""


class DlgpParser:
    def __init__(self, text: str, source: str, context: Ontology, naming: Naming) -> None:
        self.problems: list[Problem] = []
        self.prefixes = dict(context.prefixes)
        self.base = context.base
        self.top: tuple[str, Position] | None = None
        self.unique_names = False
        self._naming = naming
        self._source = Tokens(text, source)
        self._tokens = self._source.texts
        self._at = 0
        self._terms: dict[str, Term] = {}
        self._names: dict[str, str] = {}
        self._begun = self._in_query = False
        self._unsupported_reason = ""
        self._unbound: list[Var] = []
        self._unnamed = 0

    def formulas(self, final_stop_optional: bool = False) -> Iterator[WrittenStatement]:
        """The statements without a mistake. Directives are applied on the way."""
        stops = (".", END) if final_stop_optional else (".",)
        while (token := self._tokens[start := self._at]) != END:
            try:
                if token[0] == "@":
                    self._directive(token.lower())
                else:
                    yield self._formula(stops)
            except Mistake as mistake:
                self.problems.append(Problem(self._source.position(self._at), *mistake.args))
                self._skip_line(start) if token[0] == "@" else self._skip_statement()

    def _skip_line(self, start: int) -> None:
        line = self._source.position(start).line
        self._at = start
        while self._tokens[self._at] != END and self._source.position(self._at).line == line:
            self._at += 1

    def _skip_statement(self) -> None:
        while (token := self._tokens[self._at]) != END:
            self._at += 1
            if token == "." or _is_unclosed(token):
                return

    def _directive(self, name: str) -> None:
        position = self._source.position(self._at)
        if name not in ("@base", "@prefix", "@top", "@una", *_SECTIONS):
            raise Mistake(
                f"{name} is not a directive of DLGP", f"use @base, @prefix, @top, @una, {', '.join(_SECTIONS)}"
            )
        if name == "@base" and self._begun:
            raise Mistake("@base must come before the first statement")
        self._at += 1
        if name == "@base":
            self.base = self._enclosed_iri()
        elif name == "@prefix":
            prefix, colon, rest = self._tokens[self._at].partition(":")
            if rest or not colon:
                raise self._unexpected("a prefix, as in @prefix ex: <http://example.org/>")
            self._at += 1
            iri = self._enclosed_iri()
            if self.prefixes.setdefault(prefix, iri) != iri:
                self._at -= 2
                raise Mistake(f"a prefix is declared once, and {prefix}: already stands for <{self.prefixes[prefix]}>")
        elif name == "@top":
            top = self._predicate_name()
            if self.top and self.top[0] != top:
                raise Mistake(f"@top is declared once, and is already {self.top[0]}")
            self.top = top, position
            self._at += 1
        self.unique_names |= name == "@una"
        self._take(".")
        self._terms.clear()
        self._names.clear()

    def _enclosed_iri(self) -> str:
        if not IRI.fullmatch(token := self._tokens[self._at]):
            raise self._unexpected("an IRI, such as <http://example.org/>")
        self._at += 1
        return _unescaped_iri(token)

    def _formula(self, stops: tuple[str, ...]) -> WrittenStatement:
        self._begun, self._unsupported_reason, self._unbound = True, "", []
        label = token = self._tokens[self._at]
        if token[0] == "[" and len(token) > 1:
            self._at += 1
            label, token = token[1:-1].strip(), self._tokens[self._at]
        else:
            label = ""
        start, self._in_query = self._at, token == "?"
        kind: Literal["rule", "constraint", "query"] = "rule"
        head: tuple[Atom, ...] = ()
        if token == "?":
            self._at += 1
            kind, head = "query", (Atom("?", self._arguments() if self._take("(") else ()),)
        elif token == "!":
            self._at += 1
            kind = "constraint"
        else:
            head = self._disjuncts() if token == "[" else self._atoms()
        body: tuple[Atom, ...] = ()
        if self._take(":-"):
            if self._tokens[self._at] not in stops or kind == "constraint":
                body = self._atoms()
        elif kind != "rule":
            raise self._unexpected("':-'")
        if self._tokens[self._at] not in stops:
            raise self._unexpected("',' or '.'" if body else "',' or ':-' or '.'")
        text = self._source.between(start, self._at - 1) + "." if kind == "query" else ""
        self._take(".")
        position = self._source.position(start)
        return WrittenStatement(kind, label, head, body, position, text, self._unsupported_reason, tuple(self._unbound))

    def _disjuncts(self) -> tuple[Atom, ...]:
        """Reads a disjunction, and returns the atoms of all its disjuncts."""
        disjuncts: list[tuple[Atom, ...]] = []
        while self._take("," if disjuncts else "["):
            if self._take("("):
                disjuncts.append(self._atoms())
                self._expect(")")
            else:
                disjuncts.append((self._atom(),))
        self._expect("]")
        if len(disjuncts) > 1:
            self._unsupported_reason = "its head is a disjunction"
        return tuple(atom for atoms in disjuncts for atom in atoms)

    def _atoms(self) -> tuple[Atom, ...]:
        atoms = []
        while True:
            if self._tokens[self._at] == "-":
                self._at += 1
                self._unbound += variables_of([self._atom()])
                self._unsupported_reason = "it negates an atom"
            else:
                atoms.append(self._atom())
            if self._tokens[self._at] != ",":
                return tuple(atoms)
            self._at += 1

    def _atom(self) -> Atom:
        start = self._at
        if self._tokens[start + 1] != "(":
            left = self._term()
            self._expect("=", "'(' or '='")
            return Atom(EQUALS, (left, self._term()))
        name = self._names.get(self._tokens[start]) or self._predicate_name()
        self._at += 2
        terms = self._arguments()
        try:
            return Atom(self._naming(name, len(terms), self._in_query), terms)
        except Mistake:
            self._at = start
            raise

    def _arguments(self) -> Terms:
        """Reads an atom's arguments, starting after the opening bracket."""
        terms: list[Term] = []
        if self._tokens[self._at] != ")":
            terms.append(self._term())
            while self._tokens[self._at] == ",":
                self._at += 1
                terms.append(self._term())
        self._expect(")", "',' or ')'")
        return tuple(terms)

    def _predicate_name(self) -> str:
        token = self._tokens[self._at]
        # Under the base a predicate goes by its local name, which is what a mapping calls it.
        name = self._string() if STRING.fullmatch(token) else self._iri().removeprefix(self.base)
        return self._names.setdefault(token, name)

    def _term(self) -> Term:
        token = self._tokens[self._at]
        if (term := self._terms.get(token)) is None:
            if STRING.fullmatch(token):
                return self._literal()
            if token == "_":
                term = self._unnamed_variable()
            else:
                term = self._terms[token] = self._plain_term(token)
        self._at += 1
        return term

    def _plain_term(self, token: str) -> Term:
        if NUMBER.fullmatch(token):
            try:
                return Constant.of(read_number(token))
            except ValueError as error:
                raise Mistake(str(error)) from None
        if (token[:1].isupper() or token[:1] == "_") and ":" not in token:
            return Var(token)
        return Constant.of(token == "true" if token in ("true", "false") else self._iri())

    def _unnamed_variable(self) -> Var:
        self._unnamed += 1
        return Var(f"_.{self._unnamed}")

    def _literal(self) -> Term:
        text = self._string()
        self._at += 1
        if not self._take("^^"):
            # BSON strings have no language, so a tag is dropped.
            self._at += self._tokens[self._at].startswith("@") and len(self._tokens[self._at]) > 1
            return Constant.of(text)
        term: Term
        try:
            term = Constant.of(read_typed(text, self._iri().removeprefix(self.base)))
        except UnknownDatatype as error:
            self._unsupported_reason = str(error)
            self._unbound.append(term := self._unnamed_variable())
        except ValueError as error:
            self._at -= 2
            raise Mistake(str(error)) from None
        self._at += 1
        return term

    def _string(self) -> str:
        try:
            return read_string(self._tokens[self._at])
        except ValueError as error:
            raise Mistake(str(error)) from None

    def _iri(self) -> str:
        token = self._tokens[self._at]
        if IRI.fullmatch(token):
            iri = _unescaped_iri(token)
            return iri if ":" in iri else self.base + iri
        if not NAME.fullmatch(token):
            raise self._unexpected("a name")
        prefix, colon, local = token.partition(":")
        if not colon:
            return self.base + token
        if prefix not in self.prefixes and prefix != "xsd":
            raise Mistake(f"the prefix {prefix}: is not declared", f"@prefix {prefix}: <http://example.org/>")
        return self.prefixes.get(prefix, XSD) + local.replace("\\", "")

    def _take(self, token: str) -> bool:
        found = self._tokens[self._at] == token
        self._at += found
        return found

    def _expect(self, token: str, expected: str = "") -> None:
        if self._tokens[self._at] != token:
            raise self._unexpected(expected or repr(token))
        self._at += 1

    def _unexpected(self, expected: str) -> Mistake:
        token, position = self._tokens[self._at], self._source.position(self._at)
        if token == END:
            return Mistake("unexpected end of the text", f"expected {expected}")
        if _is_unclosed(token):
            return Mistake(f"unexpected {token[0]!r}", "a string must be closed on the same line")
        rest = position.text[position.column - 1 :]
        hint = next((hint for starts, hint in _HINTS if rest.startswith(starts)), f"expected {expected}")
        return Mistake(f"unexpected {token[:40]!r}", hint)


def _is_unclosed(token: str) -> bool:
    return token[0] in "\"'" and not STRING.fullmatch(token)


def _unescaped_iri(token: str) -> str:
    try:
        return re.sub(r"(\\u[0-9a-fA-F]{4}|\\U00[0-9a-fA-F]{6})+", lambda run: read_string(f'"{run[0]}"'), token[1:-1])
    except ValueError:
        raise Mistake("this IRI is not valid Unicode") from None
