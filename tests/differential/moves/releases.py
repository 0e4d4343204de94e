"""Clients of three versions on one proxy, each against its own twin, under each `--store` and without one."""

import itertools
import math
import time
from contextlib import ExitStack
from dataclasses import dataclass, fields
from random import Random

from pymongo import IndexModel

from tests.differential.answers import Difference, Read, canonical
from tests.differential.moves.current_form import Migration, text_of
from tests.differential.moves.faults import FaultyWrite
from tests.differential.moves.pair import Pair
from tests.differential.moves.versions import with_versions
from tests.differential.moves.worlds import Case, NotLoaded, Stage, World
from tests.differential.runner import Tally, main, serving
from tests.differential.sides import Side, connect

VERSIONS = (1, 2, 3)
STORES = (1, 2, None, 1, 3)
WANTED = ["find", "update", "delete", "findAndModify", "upsert", "multi"]
WANTED += [f"version {each}" for each in VERSIONS] + [f"--store {each}" for each in STORES]
_WORLDS_PER_PROXY = 8
_NEWEST = f"version {VERSIONS[-1]}\n"


class InVersion:
    """A `Migration` whose current form is that of one version."""

    def __init__(self, moves, functions, version):
        self._migration, self._version = Migration(moves, functions), version

    def current(self, document):
        found = self._migration.in_version(document, self._version)
        self.outcomes = self._migration.outcomes
        self.is_open = any(outcome == "open" for _, outcome in self.outcomes)
        return found


@dataclass
class ReleaseCase(Case):
    version: int = VERSIONS[-1]
    store: int | None = None

    def __str__(self):
        versions = [move.version for move in self.moves]
        return f"  a client of version {self.version}, --store {self.store}, moves to {versions}\n{super().__str__()}"


class ReleasePair(Pair):
    """Under `--store`, what is stored is judged by the form of that version, and not by the client's."""

    def __init__(self, *arguments, kept, is_older):
        super().__init__(*arguments)
        self._kept, self._is_older, self._has_changed = kept, is_older, False

    def perform(self, operation):
        self._has_changed = False
        return super().perform(operation)

    def _form(self, document):
        """Where a document holds one fact in two forms at once, the promise leaves its form open."""
        current, text, own, settled = super()._form(document)
        if own not in self._forms:
            views = [self._migration, *filter(None, [self._kept])]
            again = [(view, view.current(each)) for view in views for each in (document, current)]
            is_open = any(view.current(each) is None or view.is_open for view in views for each in (document, current))
            self._forms[own] = not is_open and all(
                canonical(view.current(each)) == canonical(each) for view, each in again
            )
        return current, text, own, settled and self._forms[own]

    def _would_be_rewritten(self, document):
        if not self._kept:
            return super()._would_be_rewritten(document)
        return canonical(self._kept.current(document)) != canonical(document)

    def _settle(self, matches):
        """A newer form may hold less than an older client wrote: it has no dropped key, and one spelling of a value."""
        before = self.current
        super()._settle(matches)
        self._has_changed |= bool(self._effective)
        for number in [each for each in self.current if each in matches or each not in before] if self._kept else ():
            wanted = self.current[number]
            for written in (wanted, self._as_written[number], *self._as_stored(number, before)):
                again, *_, settles = self._form(self._kept.current(written))
                # A value that goes back may be in the way of an earlier move, which is a conflict in a chain.
                is_excused = self._is_older or not settles
                is_excused = is_excused or canonical(_filled(again), True) == canonical(_filled(wanted), True)
                self._unsettled |= is_excused and canonical(again) != canonical(wanted)

    def _as_stored(self, number, before):
        """Even a write that changes nothing stores the keys that it leaves alone in the stored version's form."""
        if number not in self.stored or number not in before:
            return []
        kept = {key for key, value in self.current[number].items() if before[number].get(key) == value}
        return [self.current[number] | {key: value for key, value in self.stored[number].items() if key in kept}]

    def check_stored(self):
        if not self._kept:
            return super().check_stored()
        written, self._written, before = self._written, {}, self.stored
        super().check_stored()
        for number in written.keys() & self.stored.keys():
            document = self.stored[number]
            if not self._form(document)[3]:
                self._unsettled = True
            elif canonical(wanted := self._kept.current(document)) != canonical(document):
                raise Difference("a document is not in the stored version's form", document, wanted)
            elif not self._has_changed and canonical(wanted := self._kept.current(before[number])) != canonical(
                document
            ):
                raise Difference("a document that did not change is stored anew", document, wanted)
        return None


class Releases:
    """The pairs of all versions, which share one mixed collection. They take turns, as `case.version` says."""

    def __init__(self, pairs, case):
        self._pairs, self._case, self._random = pairs, case, Random(text_of(case.moves))

    def __getattr__(self, name):
        return getattr(self._pairs[self._case.version], name)

    def perform(self, operation):
        pair = self._pairs[self._case.version]
        outcomes = pair.perform(operation)
        self._may_switch = not isinstance(operation, Read | FaultyWrite)
        return outcomes

    _may_switch = False

    def count_old(self):
        """The run asks this before it draws commands, so it is the moment to let another version take over."""
        if self._may_switch and self._random.random() < 0.3:
            self._may_switch, self._case.version = False, self._random.choice(VERSIONS)
            self._pairs[self._case.version].resume()
        return self._pairs[self._case.version].count_old()


class ReleaseStage(Stage):
    def __init__(self, deployment, client):
        super().__init__(deployment, client)
        for version, collation in itertools.product(VERSIONS, self.collations[-2:]):
            for name in ("main", "other"):
                database = client[self.database(f"twin{version}", collation)]
                if name not in database.list_collection_names():
                    database.create_collection(name, **{"collation": collation} if collation else {})
                    deployment.spread(client, f"{database.name}.{name}", 7)

    def serve(self, proxy, clients, store):
        self.use(proxy, clients[VERSIONS[-1]])
        self._clients, self.store = clients, store

    def _side_of(self, client, role, collation):
        key = id(client), self.database(role, collation)
        if key not in self._sides:
            self._sides[key] = Side(client, key[1])
        return self._sides[key]

    def set_up(self, case):
        text = f"[{self.database('mixed', case.collation)}.main]\n{text_of(case.moves)}\n"
        text += _NEWEST * all(move.version < VERSIONS[-1] for move in case.moves)
        if text != self._text:
            self._proxy.rules_file.write_text(text, encoding="utf-8")
            reply = self._through.admin.command({"mongoreason": "reload"}, check=False)
            if not reply["ok"]:
                raise NotLoaded(reply["errmsg"])
            self._text = text
        stored, indexes = (
            self._side_of(self._client, "mixed", case.collation),
            [IndexModel(k, **o) for k, o in case.indexes],
        )
        pairs, kept = {}, case.store and InVersion(case.moves, self.functions, case.store)
        for version, client in self._clients.items():
            sides = (
                self._side_of(client, "mixed", case.collation),
                self._side_of(self._client, f"twin{version}", case.collation),
            )
            view, is_older = InVersion(case.moves, self.functions, version), version < (case.store or 0)
            pairs[version] = ReleasePair(*sides, stored, view, case.collation, indexes, kept=kept, is_older=is_older)
            pairs[version].load(case.other, "other", Migration([], self.functions))
        pairs[case.version].load(case.main)
        if self._indexes.get(case.collation is None) != case.indexes:
            stored.database.main.drop_indexes()
            if indexes:
                stored.database.main.create_indexes(indexes)
            self._indexes[case.collation is None] = case.indexes
        return Releases(pairs, case)


class ReleaseWorld(World):
    def __init__(self, stage, seed):
        super().__init__(stage, seed, unique_share=0)
        own = Random(f"versions {seed}")
        with_versions(self._schema.moves, own)
        known = {each.name: getattr(self._case, each.name) for each in fields(Case)}
        known |= {"rules": [], "moves_of_other": 0}
        self._case = ReleaseCase(**known, version=own.choice(VERSIONS), store=stage.store)

    def _document(self, number, tally):
        """In any version's form, and one that each version settles on at once."""
        views = [InVersion(self._case.moves, self._stage.functions, version) for version in VERSIONS]
        for _ in range(20):
            document = super()._document(number, tally)
            document = self._random.choice([document, *(view.current(document) for view in views)])
            forms = [document, *(view.current(document) for view in views)]
            if all(_settles(view, each) for view in views for each in forms):
                return document
        return {"_id": number}

    def _count(self, operation, outcomes, tally):
        super()._count(operation, outcomes, tally)
        tally.features.update([f"version {self._case.version}", f"--store {self._case.store}"])


def _filled(value):
    """Less its empty subdocuments. A way back may fill one, which its move then takes away, as the manual says."""
    if isinstance(value, list):
        return list(map(_filled, value))
    if not isinstance(value, dict):
        return value
    return {key: inner for key, member in value.items() if (inner := _filled(member)) != {}}


def _settles(view, document):
    found, is_open = view.current(document), view.is_open
    return not is_open and canonical(view.current(found)) == canonical(found)


def run(deployment, folder, operations, seed=0, most_differences=1, verbose=False, seconds=math.inf, per_world=120):
    """A world's seed also decides the `--store` of its proxy."""
    tally, deadline = Tally(verbose=verbose), time.monotonic() + seconds

    def goes_on():
        return tally.total < operations and len(tally.differences) < most_differences and time.monotonic() < deadline

    with connect(deployment.uri) as client, ExitStack() as cleanup:
        stage = ReleaseStage(deployment, client)
        cleanup.callback(stage.drop)
        for number, seeds in itertools.groupby(itertools.count(seed), lambda each: each // _WORLDS_PER_PROXY):
            store = STORES[number % len(STORES)]
            with ExitStack() as running:
                options = ["--store", str(store)] if store else []
                proxy = running.enter_context(
                    serving(tally, folder / str(number), deployment.uri, _NEWEST, *options, low_thresholds=False)
                )
                clients = {
                    each: running.enter_context(connect(proxy.uri, appname=f"reasoning-v{each}")) for each in VERSIONS
                }
                for each in clients.values():  # Moves that one of them could not be served under are then not loaded.
                    each[stage.prefix].main.find_one()
                stage.serve(proxy, clients, store)
                for each in itertools.takewhile(lambda _: goes_on(), seeds):
                    ReleaseWorld(stage, each).run(min(per_world, operations - tally.total), tally)
            if not goes_on():
                return tally


if __name__ == "__main__":
    main(run, __doc__, 100_000, WANTED)
