"""Makes the stages of a pipeline see inferred keys.

While documents are still as stored, `$match` and `$sort` are rewritten as they are in a find. Before the first stage
that changes them, the inferable keys that the remaining stages read are written into the document, as a projection
would. Wherever a document is passed on, the keys that were only read are put back as they were stored.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence, Set
from dataclasses import dataclass, field, replace
from typing import Any, Final

from rewriting.base import limits
from rewriting.base.errors import InvalidQuery, Unsupported
from rewriting.filters.read_filter import CONNECTIVES
from rewriting.filters.write_expression import Expression, choose
from rewriting.logic.paths import EVERYTHING, Path, Selection, inside, select, split
from rewriting.logic.planning_context import PlanningContext
from rewriting.members.materialise import WHOLE, materialise
from rewriting.members.operands import (
    Operands,
    Plurals,
    at,
    each_member,
    nested,
    only_member,
    plurals_of,
    together,
    under,
)
from rewriting.results import lookups
from rewriting.results.find import Stage, sort_stages
from rewriting.results.references import (
    SELECTING,
    StageReader,
    built_document,
    flatten,
    is_switch,
    options_of,
    removed_paths,
    stages_of,
    unwound_path,
)
from rewriting.results.stash import Stash
from rewriting.rule_set import Rules

_COUNT: Final = "__mongoreason_count"


def pipeline_stages(
    rules: Rules, namespace: str, stages: Sequence[Mapping[str, Any]], target: PlanningContext, *, show: bool = False
) -> list[Stage]:
    """The stages to send in place of those after the leading `$match`. `show` keeps all inferred keys."""
    try:
        return _Pipeline(rules, namespace, target, show, "$type" in repr(stages)).finished(list(stages), set(), {})[0]
    except RecursionError:
        raise limits.too_deep() from None


@dataclass(frozen=True, slots=True)
class _Flow:
    """What is known of the documents between two stages."""

    plurals: Plurals = field(default_factory=dict)
    stash: Stash = field(default_factory=Stash)

    def assigning(self, fields: Mapping[Any, Plurals]) -> _Flow:
        paths = {split(key): plurals for key, plurals in fields.items() if split(key)}
        kept = {each: depth for each, depth in self.plurals.items() if not any(each[: len(p)] == p for p in paths)}
        added = (under(path, plurals) for path, plurals in paths.items())
        return _Flow(together([kept, *added]), self.stash.after_writing({path[0] for path in paths}))


@dataclass(frozen=True, slots=True)
class _Pipeline:
    """`needed` is always what is read after the stages at hand, and `variables` are those of enclosing `$lookup`s."""

    rules: Rules
    namespace: str
    target: PlanningContext
    show: bool
    typed: bool
    is_united: bool = False
    """Whether the documents go on into another pipeline, which puts their keys back."""

    @property
    def _inferable(self) -> frozenset[str]:
        return self.rules.for_collection(self.namespace).inferable

    def _select(self, paths: Set[Path]) -> Selection:
        return select(paths, self._inferable)

    def finished(self, stages: Any, needed: Set[Path], variables: Mapping[str, Plurals]) -> tuple[list[Stage], Plurals]:
        done, flow = self._from_stored(stages, needed, variables)
        return [*done, *flow.stash.removing(self._select(needed))] if flow.stash.is_present else done, flow.plurals

    def _from_stored(self, stages: Any, needed: Set[Path], variables: Mapping[str, Plurals]) -> tuple[Any, _Flow]:
        if not _is_pipeline(stages):
            return stages, _Flow()
        rest, done = stages_of(stages), []
        while rest and (same := self._on_stored(*rest[0], variables)) is not None:
            done += same
            rest.pop(0)
        flow = _Flow()
        if rest and rest[0][0] == "$facet" and isinstance(facets := rest[0][1], Mapping):
            after = self._needs(rest[1:], needed)[0]
            parts = {key: self.finished(sub, inside(after, (key,)), variables) for key, sub in facets.items()}
            done.append({"$facet": {key: sub for key, (sub, _) in parts.items()}})
            rest, flow = rest[1:], _Flow(together(under((key,), plurals) for key, (_, plurals) in parts.items()))
        else:
            writing, flow = self._writing(rest, needed)
            done += writing
        changed, flow = self._stages(rest, needed, flow, variables)
        return done + changed, flow

    def _on_stored(self, name: str, argument: Any, variables: Mapping[str, Plurals]) -> list[Stage] | None:
        """A stage that leaves documents as they are stored."""
        rewriter = self.rules.for_collection(self.namespace)
        if name == "$match" and isinstance(argument, Mapping):
            filter = _with_operands(argument, Operands({}, variables))
            query = rewriter.prepare(filter)
            return [{name: filter if query.is_plain else query.rewrite(replace(self.target, indexes=())).or_never}]
        if name == "$sort" and isinstance(argument, Mapping) and argument:
            return sort_stages(rewriter, argument, self.target)
        return [{name: argument}] if name in SELECTING else None

    def _needs(self, stages: Sequence[tuple[str, Any]], needed: Set[Path]) -> list[set[Path]]:
        """What is read from before each stage on, and then `needed`."""
        reader, needs = StageReader(self._inferable), [set(needed)]
        for name, argument in reversed(stages):
            needs.append(reader.stage(name, argument, needs[-1]))
        return needs[::-1]

    def _writing(self, stages: Sequence[tuple[str, Any]], needed: Set[Path]) -> tuple[list[Stage], _Flow]:
        read = self._needs(stages, needed)[0]
        selection = self._select(read)
        if any(not key or key.startswith("$") for path in read for key in path if self._select({path})):
            raise InvalidQuery("a path with an inferable key also has a key that is empty or starts with '$'")
        shows = self.show and bool(self._inferable) and _passes_on_documents(stages)
        if not selection and not shows:
            return [], _Flow()
        rewriter = self.rules.for_collection(self.namespace)
        writing = materialise(rewriter, self.target, selection | (WHOLE if shows else {}), typed=self.typed)
        flow = _Flow(plurals_of(read, self._inferable), Stash() if shows else Stash.of(selection))
        unstashed = replace(flow, stash=Stash())
        if shows or not (self.is_united or self._restores(stages, needed, flow)):
            return [writing], unstashed
        return [flow.stash.keeping, writing], flow

    def _restores(self, stages: Sequence[tuple[str, Any]], needed: Set[Path], flow: _Flow) -> bool:
        """Whether the stash makes any difference but that it has to be removed."""

        def outcome(keys: frozenset[str]) -> list[Stage]:
            changed, after = self._stages(stages, needed, replace(flow, stash=replace(flow.stash, keys=keys)), {})
            return changed + after.stash.removing(self._select(needed))

        if any(name in ("$unionWith", "$facet") or "pipeline" in options_of(argument) for name, argument in stages):
            return True
        return outcome(flow.stash.keys) != outcome(frozenset())

    def _stages(
        self, stages: Sequence[tuple[str, Any]], needed: Set[Path], flow: _Flow, variables: Mapping[str, Plurals]
    ) -> tuple[list[Stage], _Flow]:
        done: list[Stage] = []
        needs = self._needs(stages, needed)
        for (name, argument), before, after in zip(stages, needs, needs[1:], strict=False):
            reader = StageReader(self._inferable)
            reader.stage(name, argument, after)
            # What the stage may copy is put back first, unless it is still needed.
            untouched = flow.stash.keys - {path[0] for path in reader.stage(name, argument, set()) if path}
            restoring, stash = flow.stash.restoring({*untouched, *self._select(before)})
            done, flow = done + restoring, replace(flow, stash=stash)
            whole = flow.stash.document(self._select(reader.through_root))
            changed, flow = self._stage(name, argument, after, flow, Operands(flow.plurals, variables, whole=whole))
            done += changed
        return done, flow

    def _stage(
        self, name: str, argument: Any, needed: Set[Path], flow: _Flow, operands: Operands
    ) -> tuple[list[Stage], _Flow]:
        options, same = options_of(argument), [{name: argument}]
        if (removed := removed_paths(name, argument)) is not None:
            return same, flow.assigning({key: {} for key in removed})
        if built_document(name, argument) is not None:
            return _building(name, argument, operands)
        if name == "$unwind":
            path = unwound_path(argument)
            element = {each[len(path) :]: depth for each, depth in flow.plurals.items() if each[: len(path)] == path}
            return same, flow.assigning({".".join(path): nested(element, -1), options.get("includeArrayIndex"): {}})
        if name == "$unionWith":
            return self._union(argument, needed, flow, operands)
        if name in SELECTING or name == "$sort" or not isinstance(argument, Mapping):
            return same, flow
        match name:
            case "$match":
                return [{name: _with_operands(options, operands)}], flow
            case "$set" | "$addFields":
                fields = {key: operands.of(value).plurals for key, value in flatten(options).items()}
                return [{name: _fields(options, operands)}], flow.assigning(fields)
            case "$project":
                kept = [
                    under(split(key), at(flow.plurals, split(key)) if is_switch(value) else operands.of(value).plurals)
                    for key, value in ({"_id": 1} | flatten(options)).items()
                ]
                return [{name: _fields(options, operands)}], _Flow(together(kept))
            case "$setWindowFields":
                changed = dict(options)
                if "partitionBy" in options:
                    changed["partitionBy"] = only_member(operands.of(options["partitionBy"]), "partitionBy")
                output, plurals, finishing = _accumulators(options_of(options.get("output")), operands)
                return [{name: changed | ({"output": output} if output else {})}, *finishing], flow.assigning(plurals)
            case "$lookup" | "$graphLookup":
                return self._lookup(name, options, needed, flow, operands)
            case "$facet":
                return self._facet(options, needed, flow, operands)
        # What else there is may look at every key, and so must not see the stash.
        return [*flow.stash.removing(self._select(self._needs([(name, argument)], needed)[0])), *same], _Flow(
            flow.plurals
        )

    def _facet(
        self, facets: Mapping[str, Any], needed: Set[Path], flow: _Flow, operands: Operands
    ) -> tuple[list[Stage], _Flow]:
        changed, plurals = dict(facets), []
        for key, sub in facets.items():
            if _is_pipeline(sub) and sub:
                inner = inside(needed, (key,))
                stages, after = self._stages(stages_of(sub), inner, flow, operands.variables)
                changed[key] = stages + after.stash.removing(self._select(inner))
                plurals.append(under((key,), after.plurals))
        return [{"$facet": changed}], _Flow(together(plurals))

    def _other(self, source: Any) -> _Pipeline:
        """A pipeline with no collection has documents of its own making, to which no rule applies."""
        if source is None:
            return replace(self, rules=Rules(()), show=False)
        database = self.namespace.partition(".")[0]
        name = f"{source.get('db')}.{source.get('coll')}" if isinstance(source, Mapping) else f"{database}.{source}"
        return replace(self, namespace=name, show=False, is_united=False)

    def _union(self, argument: Any, needed: Set[Path], flow: _Flow, operands: Operands) -> tuple[list[Stage], _Flow]:
        options = argument if isinstance(argument, Mapping) else {"coll": argument}
        other, given = (
            replace(self._other(options.get("coll")), show=self.show, is_united=True),
            options.get("pipeline", []),
        )
        stages, theirs = lookups.without_summary(
            other.namespace,
            self.target,
            lambda target: replace(other, target=target)._from_stored(given, needed, operands.variables),
        )
        stages = [*stages, *theirs.stash.forgetting] if theirs.stash.forgetting else stages
        stage = {"$unionWith": argument if stages == given else {**options, "pipeline": stages}}
        return [*flow.stash.forgetting, stage], _Flow(
            together([flow.plurals, theirs.plurals]), flow.stash.beside(theirs.stash)
        )

    def _lookup(
        self, name: str, options: Mapping[str, Any], needed: Set[Path], flow: _Flow, operands: Operands
    ) -> tuple[list[Stage], _Flow]:
        other, inner = self._other(options.get("from")), inside(needed, split(options.get("as")))
        changed = dict(options)
        if name == "$graphLookup":
            joined = {split(options.get(key)) for key in ("connectFromField", "connectToField")}
            read = other._needs([("$match", options.get("restrictSearchWithMatch"))], inner | joined)[0]
            if selection := other._select(read):
                key = next(iter(selection)).replace("\0", "")
                raise Unsupported(f"the stage {name} cannot reason about {key!r} in {other.namespace}")
            if "startWith" in options:
                start = operands.of(options["startWith"])
                changed["startWith"] = each_member(start) if start.depth > 1 else start.expression
            return [{name: changed}], flow.assigning({options.get("as"): {}})
        given = {variable: operands.of(value) for variable, value in options_of(options.get("let")).items()}
        variables = {**operands.variables, **{variable: each.plurals for variable, each in given.items()}}
        if given:
            changed["let"] = {variable: each.expression for variable, each in given.items()}
        foreign, local, sub = (
            split(options.get("foreignField")),
            split(options.get("localField")),
            options.get("pipeline", []),
        )
        joins = (
            bool(local and other._select({foreign}))
            and _is_pipeline(sub)
            and isinstance(options.get("let", {}), Mapping)
        )

        def write(target: PlanningContext) -> tuple[list[Stage], Plurals]:
            stages, plurals = replace(other, target=target).finished(sub, inner, variables)
            rewriter = self.rules.for_collection(other.namespace)
            return [*lookups.joining(rewriter, options["from"], foreign, target), *stages] if joins else stages, plurals

        stages, plurals = lookups.without_summary(other.namespace, self.target, write)
        if joins:
            del changed["localField"], changed["foreignField"]
            changed["let"] = {**changed.get("let", {}), lookups.LOCAL: lookups.local_values(local)}
        if stages != sub:
            changed["pipeline"] = stages
        return [{name: changed}], flow.assigning({options.get("as"): plurals})


def _is_pipeline(stages: Any) -> bool:
    return isinstance(stages, list) and all(isinstance(stage, Mapping) and len(stage) == 1 for stage in stages)


def _passes_on_documents(stages: Sequence[tuple[str, Any]]) -> bool:
    """False if the output holds nothing that could be a stored subdocument, as with a count."""
    reader = StageReader(frozenset())
    shown = reader.pipeline([{name: argument} for name, argument in stages], {(EVERYTHING,)})
    return any(path[-1:] == (EVERYTHING,) and path[0] != "_id" for path in shown)


def _with_operands(filter: Any, operands: Operands) -> Any:
    def change(key: str, value: Any) -> Any:
        if key in CONNECTIVES and isinstance(value, list):
            return [_with_operands(item, operands) for item in value]
        return operands.condition(value) if key == "$expr" else value

    return {key: change(key, value) for key, value in filter.items()} if isinstance(filter, Mapping) else filter


def _fields(specification: Mapping[str, Any], operands: Operands) -> Expression:
    return {key: operands.of(value).expression for key, value in specification.items()}


def _accumulators(
    fields: Mapping[str, Any], operands: Operands
) -> tuple[dict[str, Any], dict[str, Plurals], list[Stage]]:
    """The fields, what they hold, and the stages that turn sums and counts into means."""
    changed: dict[str, Any] = {}
    plurals: dict[str, Plurals] = {}
    counts: dict[str, Any] = {}
    means: dict[str, Any] = {}
    for key, specification in fields.items():
        (changed[key], plurals[key]), count = operands.accumulator(specification)
        if count is not None:
            name = f"{_COUNT}{len(counts)}"
            counts[name], means[key] = count, choose(f"${name}", {"$divide": [f"${key}", f"${name}"]}, None)
    return changed | counts, plurals, [{"$set": means}, {"$unset": list(counts)}] if counts else []


def _building(name: str, argument: Any, operands: Operands) -> tuple[list[Stage], _Flow]:
    """A stage that makes new documents."""
    options = options_of(argument)
    if name in ("$replaceWith", "$sortByCount") or (name == "$replaceRoot" and options):
        expression, plurals = operands.of(argument)
        if name == "$sortByCount":
            return [{name: expression}], _Flow(under(("_id",), plurals))
        return [{name: expression}], _Flow(plurals if name == "$replaceWith" else at(plurals, ("newRoot",)))
    if name == "$group" and "_id" in options:
        key = operands.of(options["_id"])
        fields, held, finishing = _accumulators({k: v for k, v in options.items() if k != "_id"}, operands)
        changed, held = {"_id": key.expression, **fields}, held | {"_id": key.plurals}
    elif name in ("$bucket", "$bucketAuto") and "groupBy" in options:
        fields, held, finishing = _accumulators(options_of(options.get("output")), operands)
        changed = {**options, "groupBy": only_member(operands.of(options["groupBy"]), name)}
        changed |= {"output": fields} if fields else {}
    else:
        return [{name: argument}], _Flow()
    return [{name: changed}, *finishing], _Flow().assigning(held)
