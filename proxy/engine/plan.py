"""The logical plan of one statement, which the passes fill in, and the physical plan that comes of it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal, NamedTuple

from proxy.engine.operators.fan_out import FanOut
from proxy.engine.operators.operator import Backoff, Operator
from proxy.engine.operators.send import Send
from proxy.engine.shapes import Derivation, Templates
from proxy.engine.statements.statement import SIMPLE_COLLATION, Scan, Statement
from proxy.metadata.statistics import Statistics
from proxy.mongo.operation import Command, document_at
from rewriting.logic.planning_context import PlanningContext
from rewriting.moves.reads.stored import StoredCollection
from rewriting.rewriter import Rewritten
from summaries.base.snapshot import Document, SummarySnapshot

Route = Literal["direct", "fanout", "nothing"]


class PlannerOptions(NamedTuple):
    mode: str
    """The value of `--plan`."""
    thorough: bool = False
    """Whether partitions are looked at even where that cannot pay, as for `explain`."""


@dataclass(frozen=True, slots=True)
class PhysicalPlan:
    """Operators whose commands have holes for the constants, so that they serve every statement of one shape."""

    root: Operator
    """Runs on the client's connection."""
    send: Send
    """The one command that gives the whole answer."""
    fan_out: FanOut | None
    """Preferred to the root, while the proxy has room for another cursor."""
    route: Route
    collections: Sequence[str]
    """The real collections behind the name, skipped ones included."""
    needs_snapshot: bool
    """Whether a document that changes its stored form during the read could be missed or met twice."""
    derived: Sequence[Derivation] = ()
    needs_dry_run: bool = False
    unknown_option: str | None = None
    """Refused once the dry run has shown that MongoDB itself takes it."""
    seconds: float = 0.0
    skipped: int = 0
    short: Backoff = field(default_factory=Backoff)
    """Whether statements of this shape have lately been answered in one reply."""


@dataclass(slots=True)
class Plan:
    statement: Statement
    statistics: Statistics
    context: PlanningContext
    options: PlannerOptions
    collections: Sequence[str]
    templates: Templates
    names: dict[str, StoredCollection]
    """The binding's collections, less the moves that cannot fire."""
    rewritten: Rewritten | None = None
    """The filter under the rules, for the whole collection."""
    scans: Sequence[Scan] = ()
    """What one command would read."""
    parallel: Sequence[Scan] = ()
    """The same documents, divided for a fan-out."""
    ordered: bool = False
    """Whether the scans each read one stored path of the sort key, in order."""
    seconds: float | None = None
    """An estimate for `scans`, if they are not the same as `parallel`."""
    skipped: Sequence[str] = ()
    """The partitions in which nothing can match."""
    route: Route = "direct"
    needs_snapshot: bool = False
    command: Command = field(default_factory=dict)
    """Gives the whole answer, whatever the route."""
    in_memory: Command | None = None
    """The same with a sort in the place of ordered scans, for when MongoDB cannot plan those."""
    branches: Sequence[Command] = ()
    shortcuts: list[Operator] = field(default_factory=list)
    """Operators that are tried in turn before `command`. They are quicker, but may raise `Miss`."""
    shaping: list[Mapping[str, Any]] | None = field(default_factory=list)
    """The conditions by whose constants the passes decided something. None if any constant may have mattered."""
    physical: PhysicalPlan | None = None

    @property
    def own(self) -> StoredCollection:
        return self.names.get(self.statement.collection, self.statement.binding.own)

    @property
    def has_moves(self) -> bool:
        return any(each.moves for each in self.names.values())

    def shaped_by(self, conditions: Sequence[Mapping[str, Any]] | None) -> None:
        self.shaping = None if conditions is None or self.shaping is None else [*self.shaping, *conditions]


def context_for(statement: Statement, known: Statistics, seconds: float) -> PlanningContext:
    summaries, binding, options = known.summaries, statement.binding, statement.binding.options
    collation = _collation_of(statement, summaries)
    collated = collation != SIMPLE_COLLATION if collation else summaries is None
    context = PlanningContext(known.summary, collated, bare=options.bare, seconds=seconds, repeats=options.repeats)
    if binding.is_standalone and not any(each.view or each.is_time_series for each in binding.names.values()):
        context = replace(context, without_snapshot=True)
    if statement.is_across_shards:
        context = replace(context, across_shards=True)
    if summaries is None or "hint" in statement.command:
        return context
    return replace(context, indexes=usable_indexes(statement, summaries.indexes, summaries), estimates=known.estimates)


def usable_indexes(
    statement: Statement, indexes: Sequence[Document], summaries: SummarySnapshot | None
) -> list[Document]:
    """The indexes that have the statement's collation."""
    wanted = (_collation_of(statement, summaries) or SIMPLE_COLLATION).items()
    return [index for index in indexes if wanted <= index.get("collation", SIMPLE_COLLATION).items()]


def _collation_of(statement: Statement, summaries: SummarySnapshot | None) -> Mapping[str, Any] | None:
    return document_at(statement.command, "collation") or (summaries.collation if summaries else None)
