"""Read ontologies and queries: solve each statement's equalities, and sort it by what can be done with it."""

import difflib
import gc
from collections import defaultdict
from collections.abc import Iterable, Mapping
from typing import NamedTuple

from rewriting.base.errors import LimitExceeded, Position, Problem, RuleError
from rewriting.joins.dlgp.parser import DlgpParser, Mistake, WrittenStatement
from rewriting.joins.formulas.limits import MAX_QUERY_CHARACTERS
from rewriting.joins.formulas.ontology import (
    ConjunctiveQuery,
    Constraint,
    LinearRule,
    NonLinearRule,
    Ontology,
    without_idle_tops,
)
from rewriting.joins.formulas.terms import Atom, Constant, Null, Term, Terms, Var, substitute, unify, variables_of
from rewriting.joins.formulas.vocabulary import ALWAYS, EQUALS, NEVER, TOP, Vocabulary

_REFUSED_HINT = "a query whose answers it could change is refused"


class OntologyText(NamedTuple):
    ontology: Ontology
    """Without the statements that have an error."""
    errors: list[Problem]
    warnings: list[Problem]
    """Valid DLGP that cannot be used, or is likely to be a slip."""


def parse_ontology(text: str, source: str = "<ontology>") -> Ontology:
    """Raises `RuleError` with every error found."""
    ontology, errors, _ = read_ontology(text, source)
    if errors:
        raise RuleError(errors)
    return ontology


def read_ontology(text: str, source: str) -> OntologyText:
    # Pause the garbage collector: a large file makes a million objects, and collecting would double the time.
    collecting = gc.isenabled()
    gc.disable()
    try:
        return _read_ontology(text, source)
    finally:
        if collecting:
            gc.enable()


def _read_ontology(text: str, source: str) -> OntologyText:
    vocabulary = Vocabulary()
    # Queries are parsed again when asked, against the mappings too, so their predicates are not recorded here.
    parser = DlgpParser(
        text, source, Ontology(), lambda name, arity, in_query: name if in_query else vocabulary.predicate(name, arity)
    )
    formulas = list(parser.formulas())
    top, top_position = parser.top or (TOP, Position(source, 1, 1))
    sorter = _Sorter(vocabulary.predicate(top, 1) if parser.top else TOP)
    for formula in formulas:
        sorter.add(formula)
    ontology = Ontology(
        rules=tuple(sorter.rules),
        non_linear=tuple(sorter.non_linear),
        facts=dict(sorter.facts),
        constraints=tuple(sorter.constraints),
        equalities=tuple(sorter.equalities),
        queries=sorter.queries,
        vocabulary=vocabulary,
        prefixes=parser.prefixes,
        base=parser.base,
        top=sorter.top,
        top_position=top_position,
        unique_names=parser.unique_names,
    )
    warnings = [*sorter.warnings, *_second_arities(formulas, vocabulary)]
    return OntologyText(ontology, parser.problems, sorted(warnings, key=lambda problem: problem.position.line))


def parse_query(text: str, ontology: Ontology, stored: Mapping[str, int] | None = None) -> ConjunctiveQuery:
    """One query, under the ontology's prefixes. Raises `RuleError` or `LimitExceeded`.

    Given the arities of the `stored` relations by name, one that is in neither place is taken for a mistake.
    """
    if len(text) > MAX_QUERY_CHARACTERS:
        raise LimitExceeded("length", f"{MAX_QUERY_CHARACTERS:,} characters in a query")
    vocabulary = ontology.vocabulary.copy()
    for name, arity in (stored or {}).items():
        vocabulary.predicate(name, arity)

    def predicate(name: str, arity: int, in_query: bool) -> str:
        if not in_query:
            return name
        arities = vocabulary.arities_of(name)
        if arities and arity not in arities:
            raise Mistake(f"{name} has arity {arity} here, but {' or '.join(map(str, arities))} elsewhere")
        if stored is not None and not arities:
            near = difflib.get_close_matches(name, vocabulary.names(), 1)
            message = f"no mapping or ontology statement of this database mentions {name}"
            raise Mistake(message, f"did you mean {near[0]}?" if near else "")
        return vocabulary.predicate(name, arity)

    parser = DlgpParser(text, "query", ontology, predicate)
    formulas = list(parser.formulas(final_stop_optional=True))
    if parser.problems:
        raise RuleError(parser.problems)
    if len(formulas) != 1 or formulas[0].kind != "query":
        start = Position("query", 1, 1, text.partition("\n")[0])
        message = f"expected exactly one query, and found {sum(each.kind == 'query' for each in formulas)}"
        raise RuleError([Problem(start, message, "for example: ?(X, Z) :- r(X, Y), s(Y, Z).")])
    if parser.top:
        raise RuleError([Problem(parser.top[1], "@top belongs in the ontology, not in a query")])
    if fault := _fault_of_query(formulas[0]):
        raise RuleError([Problem(formulas[0].position, fault)])
    return _query(formulas[0], ontology.top)


def _fault_of_query(formula: WrittenStatement) -> str:
    if formula.unsupported_reason:
        return f"this query cannot be answered: {formula.unsupported_reason}"
    variables = variables_of(formula.body)
    for term in formula.head[0].terms:
        if not isinstance(term, Var):
            return f"an answer must be a variable, because it names a field of the result: write Y = {term} in the body"
        if term not in variables:
            return f"the answer variable {term} does not occur in the query's body"
    return ""


def _query(formula: WrittenStatement, top: str) -> ConjunctiveQuery:
    named = tuple(dict.fromkeys(formula.head[0].terms))
    columns = tuple(map(str, named))
    if (solved := _solved((Atom("?", named),), formula, top)) is None:
        return ConjunctiveQuery(named, (Atom(NEVER, named),), formula.text, columns)
    ((_, answers),), body = solved
    return ConjunctiveQuery(answers, body or (Atom(ALWAYS, ()),), formula.text, columns)


def _solved(
    head: tuple[Atom, ...], formula: WrittenStatement, top: str
) -> tuple[tuple[Atom, ...], tuple[Atom, ...]] | None:
    """The head and the body, with no equality left in the body. None if that equates two different values."""
    body = formula.body
    if not formula.unbound and all(atom.predicate not in (EQUALS, top) for atom in body):
        return head, body if len(body) < 2 else tuple(dict.fromkeys(body))
    equalities = [atom for atom in body if atom.predicate == EQUALS]
    if (unifier := unify((atom.terms[1], atom.terms[0]) for atom in equalities)) is None:
        return None
    anything = (Atom(top, (variable,)) for variable in (*variables_of(equalities), *formula.unbound))
    head = tuple(atom.substitute(unifier) for atom in head)
    atoms = (atom.substitute(unifier) for atom in (*body, *anything) if atom.predicate != EQUALS)
    return head, without_idle_tops(atoms, variables_of(head), top)


class _Sorter:
    def __init__(self, top: str) -> None:
        self.top = top
        self.rules: list[LinearRule] = []
        self.non_linear: list[NonLinearRule] = []
        self.facts: dict[str, list[Terms]] = defaultdict(list)
        self.constraints: list[Constraint] = []
        self.equalities: list[Constraint] = []
        self.queries: dict[str, ConjunctiveQuery] = {}
        self.warnings: list[Problem] = []

    def add(self, formula: WrittenStatement) -> None:
        if formula.kind == "rule":
            self._add_rule(formula)
        elif formula.kind == "query":
            self._add_query(formula)
        elif formula.unsupported_reason:
            self._warn(formula, f"this constraint cannot be checked: {formula.unsupported_reason}")
        else:
            named = tuple(variable for variable in variables_of(formula.body) if "." not in variable.name)
            query = _query(formula._replace(head=(Atom("?", named),)), self.top)
            self.constraints.append(Constraint(query, formula.position))

    def _add_query(self, formula: WrittenStatement) -> None:
        if fault := _fault_of_query(formula):
            self._warn(formula, fault)
        query = ConjunctiveQuery((), (), formula.text) if fault else _query(formula, self.top)
        if earlier := self.queries.get(formula.label):
            self._warn(formula, f"two queries are labelled {formula.label!r}, so neither can be read as a collection")
            query = ConjunctiveQuery((), (), f"{earlier.text}\n{query.text}")
        if formula.label:
            self.queries[formula.label] = query

    def _add_rule(self, formula: WrittenStatement) -> None:
        if formula.unsupported_reason:
            self._warn(formula, f"this statement cannot be applied: {formula.unsupported_reason}", _REFUSED_HINT)
        if (solved := _solved(formula.head, formula, self.top)) is None:
            return
        head, body = solved
        if any(atom.predicate == EQUALS for atom in head):
            head = self._without_equalities(head, body, formula)
        if not head:
            return
        if formula.unsupported_reason or len(body) > 1:
            self.non_linear.append(NonLinearRule(head, body, formula.position, formula.unsupported_reason))
        elif body:
            self.rules.append(LinearRule(head, body[0], formula.position))
        else:
            where = formula.position
            unknown: dict[Term, Term] = {
                name: Null(f"{where.line}:{where.column}:{name}") for name in variables_of(head)
            }
            for predicate, terms in head:
                self.facts[str(predicate)].append(substitute(terms, unknown) if unknown else terms)

    def _without_equalities(
        self, head: tuple[Atom, ...], body: tuple[Atom, ...], formula: WrittenStatement
    ) -> tuple[Atom, ...]:
        """Substitutes away each equality that names an existential variable. Other equalities are kept separately."""
        given = variables_of(body)
        while equality := next((atom for atom in head if atom.predicate == EQUALS), None):
            head = tuple(atom for atom in head if atom != equality)
            left, right = sorted(equality.terms, key=lambda term: isinstance(term, Constant) or term in given)
            if isinstance(left, Var) and left not in given:
                head = tuple(atom.substitute({left: right}) for atom in head)
            elif left != right:
                columns = tuple(term.name if isinstance(term, Var) else f"#{n}" for n, term in enumerate((left, right)))
                query = ConjunctiveQuery((left, right), body or (Atom(ALWAYS, ()),), "", columns, differing=True)
                self.equalities.append(Constraint(query, formula.position))
                self._warn(formula, "an equality in a head is checked, and never applied", _REFUSED_HINT)
        return head

    def _warn(self, formula: WrittenStatement, message: str, hint: str = "") -> None:
        self.warnings.append(Problem(formula.position, message, hint))


def _second_arities(formulas: Iterable[WrittenStatement], vocabulary: Vocabulary) -> Iterable[Problem]:
    """The first use of each predicate whose name already had another arity."""
    messages = {
        vocabulary.predicate(name, arity): f"{name} has arity {arity} here, but {arities[0]} elsewhere"
        for name in vocabulary.names()
        if len(arities := vocabulary.arities_of(name)) > 1
        for arity in arities[1:]
    }
    for formula in formulas if messages else ():
        for atom in (*formula.head, *formula.body):
            if message := messages.pop(str(atom.predicate), None):
                yield Problem(formula.position, message, "they are two predicates, with nothing in common")
