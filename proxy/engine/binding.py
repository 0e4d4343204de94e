"""What is in force for one statement: the rules, and the moves, views and indexes of each name that it reads."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Final, NamedTuple

from proxy.indexes.declarations import declared
from proxy.metadata.catalog import CollectionCatalog
from proxy.mongo.operation import Command, Operation
from rewriting import Rules
from rewriting.moves.move_set import NO_MOVES, MoveSet
from rewriting.moves.reads import special_indexes
from rewriting.moves.reads.stored import StoredCollection
from rewriting.query.pipelines import joined_names

NO_RULES: Final = Rules(())


class ResultOptions(NamedTuple):
    """How a client wants inferred keys to come back."""

    bare: bool = False
    """Whether a single member comes without its array, as an unchanged application expects."""
    show: bool = False
    """Whether whole documents come with all their inferred keys."""
    repeats: bool = False


@dataclass(frozen=True, slots=True)
class Binding:
    rules: Rules
    """The rule set whose moves apply."""
    inferring: Rules
    """The rule set whose `->` rules apply: the same as `rules`, or an empty one."""
    options: ResultOptions
    own: StoredCollection
    """The name that the statement reads."""
    names: Mapping[str, StoredCollection]
    """That name, those that its stages and views join, and the collections of a `collections:` name."""
    is_virtual: bool
    is_sharded: bool
    is_standalone: bool
    inheriting: frozenset[str] = frozenset()
    """The joined views that are read under the `->` rules of their collections."""
    output_moves: MoveSet = NO_MOVES
    """Applied to what a `$out` stores, so that its target's unique indexes see current forms."""
    wants_stored: bool = False
    """For a write's `find`. A match that the proxy has in hand as it is stored then comes as `{"": stored}`."""

    @property
    def has_moves(self) -> bool:
        return any(each.moves for each in self.names.values())

    @property
    def has_views(self) -> bool:
        return any(each.view for each in self.names.values())

    @property
    def is_cached(self) -> bool:
        """Whether each name is a collection that exists, which is all that the catalog keeps."""
        return not self.is_virtual and all(each.indexes and not each.view for each in self.names.values())

    @property
    def key(self) -> Hashable:
        """Bindings with equal keys can share plans. A cached plan keeps its binding alive, so no `id()` is reused."""
        names = [(name, each.moves, id(each.indexes), each.view and repr(each)) for name, each in self.names.items()]
        deployment = self.is_sharded, self.is_standalone
        output = self.options, self.output_moves, self.wants_stored
        return self.rules, self.inferring, output, deployment, self.inheriting, *names


async def bind(
    catalog: CollectionCatalog,
    operation: Operation,
    command: Command,
    encoded: bytes,
    rules: Rules,
    options: ResultOptions | None,
) -> Binding:
    """Without `options`, nothing is inferred."""
    collection, pipeline = next(iter(command.values())), command.get("pipeline")
    pending = [collection] if isinstance(collection, str) else []
    is_virtual = bool(catalog.virtual) and f"{operation.database}.{collection}" in catalog.virtual
    if is_virtual:
        pending = await catalog.members(operation, collection) if rules.has_moves_in(operation.database) else []
    pending += joined_names(pipeline) if pipeline else ()
    # Under a hint or a search, an index decides the answer and not just the plan, so the catalog's cache is bypassed.
    fresh = bool(rules.moves) and ("hint" in command or special_indexes.may_be_used(encoded))
    names: dict[str, StoredCollection] = {}
    while pending and (rules.rules or rules.has_moves_in(operation.database)):
        if (name := pending.pop()) not in names:
            names[name] = found = await catalog.describe(operation, rules, name, fresh=fresh)
            if fresh:
                names[name] = replace(found, declared=declared(found.indexes))
            pending += joined_names(found.view) if found.view else ()
    own = names.get(collection) if isinstance(collection, str) else None
    return Binding(
        rules,
        NO_RULES if options is None else rules,
        options or ResultOptions(),
        own or StoredCollection(str(collection), NO_MOVES),
        names,
        is_virtual,
        catalog.is_sharded(operation),
        catalog.is_standalone(operation),
    )
