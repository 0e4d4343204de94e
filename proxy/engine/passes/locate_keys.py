"""Tells the later passes where documents keep the statement's moved keys, and in which spellings.

Before: `createdAt` may come from any value of `created`. After: from strings such as "2024-03-05T10:00:00Z", but for
three listed documents. So a range or a sort on it can use the index on `created`.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace

from proxy.engine.plan import Plan
from proxy.engine.statements.statement import Statement
from proxy.metadata.path_statistics import SPELLED, PathStatistics
from rewriting.filters.sources import KeySource
from rewriting.moves.conditions import PathTest
from rewriting.moves.inverting import MOST_CASE_VARIANTS, Inverter
from rewriting.moves.move_set import MoveSet
from rewriting.moves.reads.layouts import KeyLayout, Location, Origin, conversion_of, origins_of
from rewriting.moves.reads.pipelines import Translator
from rewriting.moves.reads.pushdown import split
from rewriting.moves.reads.stored import StoredCollection, no_others
from rewriting.moves.spellings import SPELLINGS
from rewriting.query.pipelines import stages_in

Sources = dict[str, tuple[KeySource, ...]]


def locate_keys(plan: Plan) -> None:
    statement, known, templates = plan.statement, plan.statistics, plan.templates
    for name, stored in plan.names.items():
        if not stored.moves:
            continue
        layout, is_own = None, name == statement.collection
        if name in known.joined:
            layout = _layout([known.joined[name][0]], known.joined[name][1], stored.moves)
        elif is_own and known.paths and known.snapshot and not statement.reads_others and moved_keys(statement)[0]:
            layout = _layout(known.keys, known.paths, statement.binding.own.moves)
        is_simple = statement.has_simple_collation and not stored.view
        inverter = Inverter(
            is_simple, derive=templates.derive, depend_on=lambda values: plan.shaped_by([{"": list(values)}])
        )
        if layout is not None:
            inverter = replace(inverter, spellings=layout.spellings, irregular=layout.irregular)
        plan.names[name] = replace(stored, inverter=inverter, layout=layout)


def moved_keys(statement: Statement) -> tuple[Sources, bool]:
    """The keys whose layout would help, and whether the read would scan without it."""
    stored, command = statement.binding.own, statement.command
    if not stored.moves or stored.view or stored.is_time_series or "hint" in command or statement.reads_metadata:
        return {}, False
    if statement.has_special_index or not statement.query.is_plain or statement.reads_others or statement.writes:
        return {}, False
    moves, is_simple = stored.moves, statement.has_simple_collation
    tests = split(statement.filter, moves).tests
    converted = [".".join(test.path) for test in tests if is_simple and _needs_spellings(test, stored)]
    scan = Translator(no_others).ordered_scan(stored, dict(statement.filter), statement.sort)
    if (
        scan is None
        or scan.has_other_index(stored.indexes)
        or not statement.query.rewriter.inferable.isdisjoint(statement.sort)
    ):
        return _sources(converted, moves), True
    sorted_by = [origins_of(key, moves) for key in statement.sort if moves.affect(key)]
    converts = any(origin.move for origins in sorted_by for origin in origins or ())
    if None in sorted_by or (converts and not is_simple) or (statement.needed is None and scan.is_in_closed_range):
        return _sources(converted, moves), True
    keys = scan.keys_to_locate()
    is_essential = bool(converted) or converts or scan.begins_with_keyless or statement.needed is None
    return _sources([*keys, *converted], moves) if is_essential or keys[1:] else {}, is_essential


def _needs_spellings(test: PathTest, stored: StoredCollection) -> bool:
    """Whether an index could find what passes, if it were known how the stored values are spelled."""
    origins = _origins(".".join(test.path), stored.moves)
    indexed = [each for each in origins if each.move and any(each.path in index["key"] for index in stored.indexes)]
    values = test.equal_to
    if values is not None and len(values) <= MOST_CASE_VARIANTS:
        return any(each.function != "toObjectId" for each in indexed)
    return bool(indexed) and (
        values is not None or not test.operators.keys().isdisjoint(("$gt", "$gte", "$lt", "$lte"))
    )


def joined_keys(statement: Statement) -> dict[str, Sources]:
    """For each collection with moves that the statement joins by one moved key."""
    names, found = statement.binding.names, dict[str, set[str]]()
    for name, options in stages_in(statement.command.get("pipeline")):
        if name == "$lookup" and isinstance(options, Mapping):
            source, key = options.get("from"), options.get("foreignField")
            stored = names.get(source) if isinstance(source, str) else None
            if (
                stored
                and not (stored.view or stored.is_time_series)
                and isinstance(key, str)
                and stored.moves.affect(key)
            ):
                found.setdefault(stored.name, set()).add(key)
    keys = {name: key for name, (key, *others) in found.items() if not others and origins_of(key, names[name].moves)}
    usable = statement.has_simple_collation and not statement.writes
    return {name: _sources([key], names[name].moves) for name, key in keys.items() if usable}


def _origins(key: str, moves: MoveSet) -> list[Origin]:
    """Of a key that is only tested, it is enough to know which paths have a value."""
    return origins_of(key, moves) or conversion_of(key, moves) or list(map(Origin, moves.places_of(key)))


def _sources(keys: Sequence[str], moves: MoveSet) -> Sources:
    return {
        key: tuple(KeySource(each.path, values_only=True, function=each.function) for each in _origins(key, moves))
        for key in keys
    }


def _layout(keys: Sequence[str], paths: PathStatistics, moves: MoveSet) -> KeyLayout:
    origins = {key: _origins(key, moves) for key in keys}

    def location(key: str, stored: str | None) -> Location | None:
        if stored is None:
            return None
        path, _, name = stored.partition(SPELLED)
        function = next(each.function for each in origins[key] if each.path == path)
        return Location(path, next(each for each in SPELLINGS[function] if each.name == name) if function else None)

    groups = [(dict(zip(keys, map(location, keys, each), strict=True)), ids) for each, ids in paths.groups.items()]
    return KeyLayout(origins, groups, paths.irregular, paths.repeats, frozenset(paths.arrays))
