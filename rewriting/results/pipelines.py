"""Makes the stages of a pipeline see inferred keys.

While documents are still as stored, `$match` and `$sort` are rewritten as they are in a find. Before the first stage
that changes them, the inferable keys that the remaining stages read are written into the document, as a projection
would. Wherever a document is passed on, the keys that were only read are put back as they were stored.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence, Set
from dataclasses import dataclass, replace
from typing import Any, Final

from rewriting.base import limits
from rewriting.base.errors import InvalidQuery, Unsupported
from rewriting.logic.planning_context import PlanningContext
from rewriting.members.accumulators import Accumulators
from rewriting.members.materialise import WHOLE
from rewriting.members.operands import (
    MemberArrays,
    Operands,
    each_member,
    member_arrays_of,
    nested,
    only_member,
    together,
    under,
)
from rewriting.members.variants import variants_of
from rewriting.query.paths import EVERYTHING, Path, Selection, inside, select, split
from rewriting.query.pipelines import makes_own_documents
from rewriting.query.repeats import uses_of
from rewriting.query.stages import (
    SELECTING,
    StageReader,
    built_document,
    options_of,
    removed_paths,
    returned,
    stages_of,
    unwound_path,
)
from rewriting.results import lookups
from rewriting.results.find import Stage, sort_stages
from rewriting.results.flows import Flow, assigning, building, with_operands, written_in_place
from rewriting.results.stash import Stash
from rewriting.results.views import View, cannot_join, stages_after_view, united_namespaces, view_in
from rewriting.rewriter import Rewriter
from rewriting.rule_set import Rules

_NO_RULES: Final = Rules(())


def pipeline_stages(
    rules: Rules,
    namespace: str,
    stages: Sequence[Mapping[str, Any]],
    target: PlanningContext,
    *,
    show: bool = False,
    views: Mapping[str, View] | None = None,
) -> list[Stage]:
    """The stages to send in place of those after the leading `$match`. `show` keeps all inferred keys.

    A final `$out` or `$merge` stores what the stages before it would have returned. A stage that joins one of the
    `views` reads it under the rules of its collection.
    """
    stages, typed = list(stages), "$type" in repr((stages, views))
    others = united_namespaces(stages, namespace.partition(".")[0], views or {})
    united = frozenset(key for each in others for key in rules.for_collection(each).inferable)
    pipeline = _Pipeline(rules, namespace, target, show, typed, views or {}, united, not makes_own_documents(stages))
    try:
        match stages_of(stages[-1:]):
            case [("$merge", Mapping() as options)]:
                return pipeline.merged(stages[:-1], options)
            case [("$out" | "$merge", _)]:
                return [*pipeline.finished(stages[:-1], {()}, {})[0], dict(stages[-1])]
        return pipeline.finished(stages, {()}, {})[0]
    except RecursionError:
        raise limits.too_deep() from None


@dataclass(frozen=True, slots=True)
class _Pipeline:
    """Rewrites the stages on one collection. `needed` is what later stages read; `variables` come from `$lookup`s."""

    rules: Rules
    namespace: str
    target: PlanningContext
    show: bool
    typed: bool
    views: Mapping[str, View]
    united: frozenset[str]
    """The inferable keys of the collections whose documents a `$unionWith` may bring."""
    reads_stored: bool = True
    """False if the pipeline makes its own documents, to which no rule applies."""
    is_united: bool = False
    """Whether this is the pipeline of a `$unionWith`, whose outer pipeline restores the stored keys."""

    @property
    def _rewriter(self) -> Rewriter:
        return (self.rules if self.reads_stored else _NO_RULES).for_collection(self.namespace)

    @property
    def _inferable(self) -> frozenset[str]:
        return self._rewriter.inferable

    def _reader(self) -> StageReader:
        return StageReader(self._inferable | self.united, marks=not self.target.repeats)

    def _select(self, paths: Set[Path]) -> Selection:
        return select(paths, self._inferable)

    def _still_read(self, paths: Set[Path]) -> Selection:
        """The keys whose stored form must not be put back yet."""
        return select(paths, self._inferable | self.united)

    def finished(
        self, stages: Any, needed: Set[Path], variables: Mapping[str, MemberArrays]
    ) -> tuple[list[Stage], MemberArrays]:
        done, flow = self._from_stored(stages, needed, variables)
        removing = flow.stash.removing(self._still_read(needed))
        return [*done, *removing] if removing else done, flow.member_arrays

    def merged(self, stages: list[Mapping[str, Any]], options: Mapping[str, Any]) -> list[Stage]:
        """The stages and a final `$merge`, which sees the documents as they are returned and the target as stored."""
        into, change = self._other(options.get("into")), options.get("whenMatched")
        reader, on = self._reader(), options.get("on")
        in_target = {*map(split, on if isinstance(on, list) else [on]), *reader.pipeline(change, set())}
        if selection := into._select(in_target):
            raise Unsupported(
                f"the stage $merge sees only stored keys in {into.namespace}, where {_named(selection)} is inferable"
            )
        given = {"new": "$$ROOT", **options_of(options.get("let"))}
        inner = dict(reader.in_variables)
        read = {
            path for name, value in given.items() if name in inner for path in reader.expression(value, inner[name])
        }
        done, member_arrays = self.finished(stages, {(), *read}, {})
        if done != self.finished(stages, {()}, {})[0]:
            raise Unsupported(
                "the stage $merge reads an inferable key other than as it stores it: compute the value in a $set first"
            )
        operands = {name: Operands(member_arrays).of(value) for name, value in given.items()}
        changed = dict(options)
        if isinstance(options.get("let"), Mapping):
            changed["let"] = {name: operands[name].expression for name in options["let"]}
        if _is_pipeline(change):
            variables = {name: each.member_arrays for name, each in operands.items()}
            changed["whenMatched"] = self._other(None)._stages(stages_of(change), {()}, Flow(), variables)[0]
        return [*done, {"$merge": changed}]

    def _from_stored(self, stages: Any, needed: Set[Path], variables: Mapping[str, MemberArrays]) -> tuple[Any, Flow]:
        if not _is_pipeline(stages):
            return stages, Flow()
        rest, done = stages_of(stages), []
        while rest and (same := self._on_stored(*rest[0], variables)) is not None:
            done += same
            rest.pop(0)
        flow = Flow()
        if rest and rest[0][0] == "$facet" and isinstance(facets := rest[0][1], Mapping):
            after = self._needs(rest[1:], needed)[0]
            parts = {key: self.finished(sub, returned(after, (key,)), variables) for key, sub in facets.items()}
            done.append({"$facet": {key: sub for key, (sub, _) in parts.items()}})
            rest, flow = (
                rest[1:],
                Flow(together(under((key,), member_arrays) for key, (_, member_arrays) in parts.items())),
            )
        else:
            writing, flow = self._writing(rest, needed)
            done += writing
        changed, flow = self._stages(rest, needed, flow, variables)
        return done + changed, flow

    def _on_stored(self, name: str, argument: Any, variables: Mapping[str, MemberArrays]) -> list[Stage] | None:
        """Rewrites a stage that leaves documents as they are stored. None for any other stage."""
        rewriter = self._rewriter
        if name == "$match" and isinstance(argument, Mapping):
            filter = with_operands(argument, Operands({}, variables))
            query = rewriter.prepare(filter)
            return [{name: filter if query.is_plain else query.rewrite(replace(self.target, indexes=())).or_never}]
        if name == "$sort" and isinstance(argument, Mapping) and argument:
            return sort_stages(rewriter, argument, self.target)
        return [{name: argument}] if name in SELECTING else None

    def _needs(self, stages: Sequence[tuple[str, Any]], needed: Set[Path]) -> list[set[Path]]:
        """For each stage, the paths that it and the later ones read. The last item is `needed`."""
        reader, needs = self._reader(), [set(needed)]
        for name, argument in reversed(stages):
            needs.append(reader.stage(name, argument, needs[-1]))
        return needs[::-1]

    def _writing(self, stages: Sequence[tuple[str, Any]], needed: Set[Path]) -> tuple[list[Stage], Flow]:
        read = self._needs(stages, needed)[0]
        selection = self._select(read)
        if any(not key or key.startswith("$") for path in read for key in path if self._select({path})):
            raise InvalidQuery("a path with an inferable key also has a key that is empty or starts with '$'")
        shows = self.show and bool(self._inferable) and _passes_on_documents(stages)
        if not selection and not shows:
            return [], Flow()
        written = variants_of(self._rewriter, self.target, read, selection | (WHOLE if shows else {}), typed=self.typed)
        flow = Flow(member_arrays_of(read, self._inferable), Stash.of(selection).with_variants(written.extra))
        if shows or not (self.is_united or self._restores(stages, needed, flow)):
            flow = replace(flow, stash=Stash().with_variants(written.extra))
        return [flow.stash.keeping(written.extra), written.stage] if flow.stash.is_present else [written.stage], flow

    def _restores(self, stages: Sequence[tuple[str, Any]], needed: Set[Path], flow: Flow) -> bool:
        """Whether any stage would restore a stored key. If none would, the stored keys need not be stashed."""

        def outcome(keys: frozenset[str]) -> list[Stage]:
            changed, after = self._stages(stages, needed, replace(flow, stash=replace(flow.stash, keys=keys)), {})
            return changed + after.stash.removing(self._still_read(needed))

        if any(name in ("$unionWith", "$facet") or "pipeline" in options_of(argument) for name, argument in stages):
            return True
        return outcome(flow.stash.keys) != outcome(frozenset())

    def _stages(
        self, stages: Sequence[tuple[str, Any]], needed: Set[Path], flow: Flow, variables: Mapping[str, MemberArrays]
    ) -> tuple[list[Stage], Flow]:
        done: list[Stage] = []
        needs = self._needs(stages, needed)
        for (name, argument), before, after in zip(stages, needs, needs[1:], strict=False):
            flow.require_one_use(before)
            reader = self._reader()
            reader.stage(name, argument, after)
            # Restore the stored keys that this stage may copy, except those that later stages still read as inferred.
            untouched = flow.stash.keys - {path[0] for path in reader.stage(name, argument, set()) if path}
            restoring, stash = flow.stash.restoring({*untouched, *self._still_read(before)})
            settling, stash = stash.settling(written_in_place(name, argument, after, stash))
            done, flow = done + restoring + settling, replace(flow, stash=stash)
            whole = stash.document(self._still_read(reader.through_root))
            operands = Operands(flow.member_arrays, variables, whole=whole, variants=stash.references)
            changed, flow = self._stage(name, argument, after, flow, operands)
            done += changed
        settling, stash = flow.stash.settling({key: uses_of(inside(needed, (key,))) for _, key in flow.stash.variants})
        return done + settling, replace(flow, stash=stash)

    def _stage(
        self, name: str, argument: Any, needed: Set[Path], flow: Flow, operands: Operands
    ) -> tuple[list[Stage], Flow]:
        options, same = options_of(argument), [{name: argument}]
        if (removed := removed_paths(name, argument)) is not None:
            return same, flow.assigning({key: {} for key in removed})
        if built_document(name, argument) is not None:
            return building(name, argument, needed, operands)
        if name == "$unwind":
            path = unwound_path(argument)
            element = {
                each[len(path) :]: depth for each, depth in flow.member_arrays.items() if each[: len(path)] == path
            }
            return same, flow.assigning({".".join(path): nested(element, -1), options.get("includeArrayIndex"): {}})
        if name == "$unionWith":
            return self._union(argument, needed, flow, operands)
        if name in SELECTING or name == "$sort" or not isinstance(argument, Mapping):
            return same, flow
        match name:
            case "$match":
                return [{name: with_operands(options, operands)}], flow
            case "$set" | "$addFields" | "$project":
                return assigning(name, options, needed, flow, operands)
            case "$setWindowFields":
                changed = dict(options)
                if "partitionBy" in options:
                    changed["partitionBy"] = only_member(operands.of(options["partitionBy"]), "partitionBy")
                output = Accumulators(options_of(options.get("output")), operands, needed)
                changed |= {"output": output.fields} if output.fields else {}
                return [{name: changed}, *output.finishing], flow.assigning(output.member_arrays)
            case "$lookup" | "$graphLookup":
                if view := view_in(options, "from", self.views):
                    return self._lookup_in_view(view, name, options, needed, flow, operands)
                return self._lookup(name, options, needed, flow, operands)
            case "$facet":
                return self._facet(options, needed, flow, operands)
        # Any other stage may look at every key, so remove the helper field before it.
        return [*flow.stash.removing(self._still_read(self._needs([(name, argument)], needed)[0])), *same], Flow(
            flow.member_arrays
        )

    def _facet(
        self, facets: Mapping[str, Any], needed: Set[Path], flow: Flow, operands: Operands
    ) -> tuple[list[Stage], Flow]:
        changed, member_arrays = dict(facets), []
        for key, sub in facets.items():
            if _is_pipeline(sub) and sub:
                inner = returned(needed, (key,))
                stages, after = self._stages(stages_of(sub), inner, flow, operands.variables)
                changed[key] = stages + after.stash.removing(self._still_read(inner))
                member_arrays.append(under((key,), after.member_arrays))
        return [{"$facet": changed}], Flow(together(member_arrays))

    def _other(self, source: Any, stages: Any = ()) -> _Pipeline:
        """The rewriter for the stages on another collection, or on none."""
        if source is None or makes_own_documents(stages):
            return replace(self, show=False, is_united=False, reads_stored=False)
        database = self.namespace.partition(".")[0]
        name = (
            f"{source.get('db', database)}.{source.get('coll')}"
            if isinstance(source, Mapping)
            else f"{database}.{source}"
        )
        return replace(self, namespace=name, show=False, is_united=False, reads_stored=True)

    def _union(self, argument: Any, needed: Set[Path], flow: Flow, operands: Operands) -> tuple[list[Stage], Flow]:
        options = argument if isinstance(argument, Mapping) else {"coll": argument}
        if view := view_in(options, "coll", self.views):
            options = view.put_in(options, "coll")
        given = options.get("pipeline", [])
        other = replace(self._other(options.get("coll"), given), show=self.show, is_united=True)
        stages, theirs = lookups.without_summary(
            other.namespace,
            self.target,
            lambda target: replace(other, target=target)._from_stored(given, needed, operands.variables),
        )
        stages = [*stages, *theirs.stash.forgetting] if theirs.stash.forgetting else stages
        stage = {"$unionWith": argument if stages == given else {**options, "pipeline": stages}}
        return [*flow.stash.forgetting, stage], Flow(
            together([flow.member_arrays, theirs.member_arrays]), flow.stash.beside(theirs.stash)
        )

    def _lookup_in_view(
        self, view: View, name: str, options: Mapping[str, Any], needed: Set[Path], flow: Flow, operands: Operands
    ) -> tuple[list[Stage], Flow]:
        if view.fits_in(name, options):
            expanded = view.put_in(options, "from")
            stages, flow = self._lookup(name, expanded, needed, flow, operands)
            return [{name: options}] if stages == [{name: expanded}] else stages, flow
        other = self._other(view.collection)
        read = other._reader().pipeline(stages_after_view(options), returned(needed, split(options.get("as"))))
        if other.finished(list(view.stages), read, {})[0] != list(view.stages):
            raise cannot_join(name, options)
        return self._lookup(name, options, needed, flow, operands)

    def _lookup(
        self, name: str, options: Mapping[str, Any], needed: Set[Path], flow: Flow, operands: Operands
    ) -> tuple[list[Stage], Flow]:
        other = self._other(options.get("from"), options.get("pipeline"))
        inner = returned(needed, split(options.get("as")))
        changed = dict(options)
        if name == "$graphLookup":
            joined = {split(options.get(key)) for key in ("connectFromField", "connectToField")}
            read = other._needs([("$match", options.get("restrictSearchWithMatch"))], inner | joined)[0]
            if selection := other._select(read):
                raise Unsupported(f"the stage {name} cannot reason about {_named(selection)} in {other.namespace}")
            if "startWith" in options:
                start = operands.of(options["startWith"])
                changed["startWith"] = each_member(start) if start.depth > 1 else start.expression
            return [{name: changed}], flow.assigning({options.get("as"): {}})
        read_inside = self._reader().in_lookup(options, needed) if operands.variants else {}
        given = {
            variable: operands.used_for(uses_of(read_inside.get(variable, ()))).of(value)
            for variable, value in options_of(options.get("let")).items()
        }
        variables = {**operands.variables, **{variable: each.member_arrays for variable, each in given.items()}}
        if given:
            changed["let"] = {variable: each.expression for variable, each in given.items()}
        foreign, local = split(options.get("foreignField")), split(options.get("localField"))
        sub = options.get("pipeline", [])
        joins = (
            bool(local and other._select({foreign}))
            and _is_pipeline(sub)
            and isinstance(options.get("let", {}), Mapping)
        )

        def write(target: PlanningContext) -> tuple[list[Stage], MemberArrays]:
            stages, member_arrays = replace(other, target=target).finished(sub, inner, variables)
            if joins:
                stages = [*lookups.joining(other._rewriter, options["from"], foreign, target), *stages]
            return stages, member_arrays

        stages, member_arrays = lookups.without_summary(other.namespace, self.target, write)
        if joins:
            del changed["localField"], changed["foreignField"]
            changed["let"] = {**changed.get("let", {}), lookups.LOCAL: lookups.local_values(local)}
        if stages != sub:
            changed["pipeline"] = stages
        return [{name: changed}], flow.assigning({options.get("as"): member_arrays})


def _named(selection: Selection) -> str:
    """The first path of a selection, for a message."""
    keys = []
    while selection:
        key, selection = next(iter(selection.items()))
        keys.append(key.replace("\0", ""))
    return repr(".".join(keys))


def _is_pipeline(stages: Any) -> bool:
    return isinstance(stages, list) and all(isinstance(stage, Mapping) and len(stage) == 1 for stage in stages)


def _passes_on_documents(stages: Sequence[tuple[str, Any]]) -> bool:
    """False if the output holds nothing that could be a stored subdocument, as with a count."""
    reader = StageReader(frozenset())
    shown = reader.pipeline([{name: argument} for name, argument in stages], {(EVERYTHING,)})
    return any(path[-1:] == (EVERYTHING,) and path[0] != "_id" for path in shown)
