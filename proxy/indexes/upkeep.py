"""Bringing a collection's stored indexes into line with the declared ones. Every step may be repeated after a kill."""

import itertools
from collections.abc import Awaitable, Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Final, NamedTuple

from pymongo.asynchronous.collection import AsyncCollection
from pymongo.collection import Collection
from pymongo.errors import OperationFailure

from proxy.base.errors import Code, CommandError
from proxy.indexes import declarations, duplicates, mirrors, stored_forms
from proxy.indexes.declarations import CARRIED, DECLARED, REBUILDING, STAND_IN, is_unique, named, options_of
from proxy.indexes.mirrors import Advice
from proxy.mongo.operation import Command
from proxy.wire.request import DECODED
from rewriting.filters.indexes import Index
from rewriting.moves.move_set import MoveSet, Stage

Run = Callable[[Command], Awaitable[Mapping[str, Any]]]
"""Runs a command in the collection's database, and raises `CommandError` if it fails."""

_MOST_FORMS: Final = 1000
_FOR_RULES: Final = f"{declarations.PREFIX}path_"
"""What a `->` rule reads is a current form, so these indexes have old places too."""


class Rebuild(NamedTuple):
    declaration: Index
    stored: Index


@dataclass(slots=True)
class UpkeepPlan:
    rebuilds: list[Rebuild] = field(default_factory=list)
    additions: list[Advice] = field(default_factory=list)
    expiries: list[Index] = field(default_factory=list)
    """TTL mirrors with the time that they should have."""
    replaced: list[str] = field(default_factory=list)
    """Dropped last, once the additions stand in for them."""

    def __bool__(self) -> bool:
        return bool(self.advice or self.replaced)

    @property
    def advice(self) -> list[Advice]:
        rebuilt = [Advice(each.stored, f"replaces {each.stored['name']}, for every form") for each in self.rebuilds]
        return [*rebuilt, *self.additions, *(Advice(each, "gets its index's time") for each in self.expiries)]


@dataclass(frozen=True, slots=True)
class IndexedCollection:
    run: Run
    namespace: str
    moves: MoveSet

    @classmethod
    def of(cls, collection: Collection[Any] | AsyncCollection[Any], moves: MoveSet) -> "IndexedCollection":
        """A synchronous one is for the command line, where nothing else shares the event loop."""

        async def run(command: Command) -> Mapping[str, Any]:
            try:
                reply: Any = collection.database.command(command, codec_options=DECODED)
                return dict(await reply if isinstance(collection, AsyncCollection) else reply)
            except OperationFailure as error:
                raise CommandError.from_reply(error.details or {"errmsg": str(error)}) from error

        return cls(run, collection.full_name, moves)

    @property
    def name(self) -> str:
        return self.namespace.partition(".")[2]

    async def stored(self) -> list[Index]:
        try:
            return list((await self.run({"listIndexes": self.name}))["cursor"]["firstBatch"])
        except CommandError as error:
            if error.code != Code.NamespaceNotFound:
                raise
            return []

    async def aggregate(self, stages: Sequence[Stage], **options: Any) -> list[Any]:
        cursor = {"cursor": {"batchSize": _MOST_FORMS + 1}, "allowDiskUse": True}
        return list(
            (await self.run({"aggregate": self.name, "pipeline": stages, **cursor, **options}))["cursor"]["firstBatch"]
        )

    async def has_outdated(self, sample: int | None = None) -> bool:
        stages: list[Stage] = [{"$match": self.moves.not_current}, {"$limit": 1}, {"$project": {"_id": 1}}]
        return bool(await self.aggregate([{"$limit": sample}, *stages] if sample else stages))

    async def forms(self, declared: Sequence[Index]) -> mirrors.Forms:
        """It reads every document. Without the right to, only the mirrors that need no knowledge of them are made."""
        if not (places := mirrors.places_to_survey(declared, self.moves)):
            return []
        present = [{"$ne": [{"$ifNull": [f"${place}", []]}, []]} for place in places]
        try:
            groups = await self.aggregate(
                [{"$group": {"_id": present}}, {"$sort": {"_id": 1}}, {"$limit": _MOST_FORMS}]
            )
        except CommandError as error:
            if error.code != Code.Unauthorized:
                raise
            return []
        return [set(itertools.compress(places, group["_id"])) for group in groups]

    def mirrored_forms(self, stored: Sequence[Index], index: Index) -> mirrors.Forms:
        """The forms that were stored when the index's mirrors were made."""
        own = (each for each in stored if mirrors.is_mirror_of(each, index, self.moves))
        return [set(each["key"]) for each in own if len(each.get("partialFilterExpression", ())) <= 1]

    async def duplicate(self, index: Index) -> Mapping[str, Any] | None:
        """`{key, first, last}`: a key that two current forms share, and their `_id`s."""
        collation = index.get("collation", {"locale": "simple"})
        found = await self.aggregate(duplicates.first_duplicate(index, self.moves), collation=collation)
        return {**found[0], "key": duplicates.key_value(index, found[0]["_id"])} if found else None

    def plan(self, stored: Sequence[Index], declared: Sequence[Index], forms: mirrors.Forms) -> UpkeepPlan:
        """What these of the declared indexes lack."""
        plan, moves = UpkeepPlan(), self.moves
        for declaration in declared:
            index = named(stored, declaration["name"])
            was_interrupted = named(stored, REBUILDING + declaration["name"]) is not None
            if index is None or was_interrupted or stored_forms.needs_rebuilding(index, stored, moves):
                plan.rebuilds.append(Rebuild(declaration, stored_forms.stored_form(declaration, moves)))
            seconds = declaration.get("expireAfterSeconds")
            own = (each for each in stored if mirrors.is_mirror_of(each, declaration, moves))
            late = (each for each in own if each.get("expireAfterSeconds", seconds) != seconds)
            plan.expiries += ({**each, "expireAfterSeconds": seconds} for each in late)
        rebuilt = {each.stored["name"]: each.stored for each in plan.rebuilds}
        afterwards = [rebuilt.get(index["name"], index) for index in stored]
        plan.additions = mirrors.missing_mirrors(declared, afterwards, moves, forms)
        return plan

    async def whole_plan(self, coming: Sequence[Index] = ()) -> UpkeepPlan:
        """All that `mongoreason index` would do. `coming` are about to be created, and need mirrors too."""
        stored = [*await self.stored(), *coming]
        replacements = self._replacements(stored)
        stored = [index for index in stored if index["name"] not in replacements.replaced]
        stored += [each.index for each in replacements.additions]
        declared = stored_forms.of_the_twin(stored, self.moves)
        declared += [index for index in stored if index["name"].startswith(_FOR_RULES)]
        plan = self.plan(stored, declared, await self.forms(declared))
        plan.additions[:0], plan.replaced = replacements.additions, replacements.replaced
        return plan

    def _replacements(self, stored: Sequence[Index]) -> UpkeepPlan:
        plan, moves = UpkeepPlan(), self.moves
        for index in stored:
            if declarations.is_internal(index) or not stored_forms.refuses_current_forms(index, stored, moves):
                continue
            plan.replaced.append(name := index["name"])
            tolerant, carried = stored_forms.tolerant_form(index, moves), stored_forms.carried_form(index, moves)
            if not named(stored, tolerant["name"]):
                plan.additions.append(Advice(tolerant, f"replaces {name}, which refuses current documents"))
            if carried and not stored_forms.is_unique_on(stored, carried["key"]):
                plan.additions.append(Advice(carried, f"keeps the values of {name} unique at their new place"))
        return plan

    async def apply(self, plan: UpkeepPlan) -> None:
        for rebuild in plan.rebuilds:
            await self.rebuild(*rebuild)
        await self.create(each.index for each in plan.additions)
        for index in plan.expiries:
            change = {"name": index["name"], "expireAfterSeconds": index["expireAfterSeconds"]}
            await self.run({"collMod": self.name, "index": change})
        await self.drop(plan.replaced)

    async def rebuild(self, declaration: Index, wanted: Index) -> None:
        """MongoDB cannot rename an index or change its filter, so a stand-in keeps a key unique meanwhile."""
        name, stored = declaration["name"], await self.stored()
        first = [declarations.rebuilding_record(declaration)]
        if is_unique(wanted):
            # Two indexes may not differ in their names alone.
            stand_in = stored_forms.restricted(wanted, [{"_id": {"$exists": True}}]) | {"name": STAND_IN + name}
            first.append({key: value for key, value in stand_in.items() if key != "expireAfterSeconds"})
        await self.create(each for each in first if not named(stored, each["name"]))
        await self.drop([name])
        await self.drop([DECLARED + name])
        is_recorded = options_of(wanted) != options_of(declaration)
        await self.create([wanted, *([declarations.record_of(declaration, wanted)] if is_recorded else [])])
        await self.drop([STAND_IN + name, REBUILDING + name])

    async def store_as_declared(self) -> bool:
        """For a collection with no outdated document. Returns whether any index had to be rebuilt."""
        stored, has_rebuilt = await self.stored(), False
        for declaration in stored_forms.of_the_twin(stored, self.moves):
            index = named(stored, declaration["name"])
            if index is None or options_of(index) != options_of(declaration):
                await self.rebuild(declaration, declaration)
                has_rebuilt = True
        return has_rebuilt

    async def drop_undeclared(self) -> list[str]:
        """Drops all that was kept for the moves, and returns the names."""
        stored = await self.stored()
        declared = stored_forms.of_the_twin(stored, self.moves)
        unwanted = [
            index["name"]
            for index in stored
            if index["name"].startswith(declarations.FOR_MOVES)
            or not (declarations.is_internal(index) or named(declared, index["name"]))
        ]
        await self.drop(unwanted)
        return unwanted

    def leftovers(self, stored: Sequence[Index], dropped: Sequence[Index]) -> list[str]:
        """The internal indexes that only the dropped declarations needed."""
        names = [index["name"] for index in dropped]
        remaining = [index for index in declarations.declared(stored) if index["name"] not in names]

        def serves(mirror: Index, indexes: Sequence[Index]) -> bool:
            return any(mirrors.is_mirror_of(mirror, index, self.moves) for index in indexes)

        records = [prefix + name for name in names for prefix in (DECLARED, REBUILDING, STAND_IN, CARRIED)]
        return [
            index["name"]
            for index in stored
            if index["name"] in records or (serves(index, dropped) and not serves(index, remaining))
        ]

    def superseded(self, stored: Sequence[Index], declared: Sequence[Index]) -> list[str]:
        """The carried unique indexes whose keys the application has now declared unique itself."""
        carried = (index for index in stored if index["name"].startswith(CARRIED))
        return [index["name"] for index in carried if stored_forms.is_unique_on(declared, index["key"])]

    async def create(self, indexes: Iterable[Index]) -> None:
        if specifications := list(indexes):
            await self.run({"createIndexes": self.name, "indexes": specifications})

    async def drop(self, names: Iterable[str]) -> None:
        """One at a time, since another proxy may have dropped some already."""
        for name in names:
            try:
                await self.run({"dropIndexes": self.name, "index": name})
            except CommandError as error:
                if error.code not in (Code.IndexNotFound, Code.NamespaceNotFound):
                    raise
