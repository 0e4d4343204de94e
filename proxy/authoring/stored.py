"""Finding collections and reading them whole, on the upstream account."""

from collections.abc import Generator, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, Final

from pymongo import MongoClient
from pymongo.collection import Collection

from proxy.authoring.open_upstream import open_upstream
from proxy.base.errors import UserError
from proxy.base.settings import Settings
from proxy.migrating.originals import holds_originals
from proxy.terminal.output import did_you_mean
from proxy.terminal.progress import progress_bar
from rewriting.moves.move_set import MoveSet
from summaries.base.documents import Decoded, decode_batch
from summaries.base.options import OptionError, parse_partitions, split_namespace
from summaries.scanning.survey import Name
from summaries.structures.growing import Allowance
from summaries.structures.paths import PathSummary

_INTERNAL_DATABASES: Final = ("admin", "config", "local")
_BATCH_DOCUMENTS: Final = 1000
_NAMES_ONLY: Final[dict[str, Any]] = {"nameOnly": True, "authorizedCollections": True}


def name_of(namespace: str, settings: Settings) -> Name:
    try:
        return Name(*split_namespace(namespace), parse_partitions(settings.partition).get(namespace))
    except OptionError as error:
        raise UserError(str(error)) from None


class StoredData:
    def __init__(self, client: MongoClient[Any], settings: Settings) -> None:
        self._client = client
        self.settings = settings
        """Their `upstream` is never None: for the embedded mongod it is that server's URI."""

    def namespaces(self) -> list[str]:
        """The collections, views and `collections:` names that the account can see."""
        databases = [each["name"] for each in self._client.list_databases(nameOnly=True, authorizedDatabases=True)]
        real = [
            f"{database}.{collection}"
            for database in databases
            if database not in _INTERNAL_DATABASES
            for collection in self._names_in(database)
            if not collection.startswith("system.") and not holds_originals(collection)
        ]
        names = (name_of(option.partition("=")[0].strip(), self.settings) for option in self.settings.partition)
        return sorted({*real, *(str(name) for name in names if name.is_virtual)})

    def members(self, name: Name) -> list[str]:
        """The real collections behind a name, if there are any."""
        return sorted(filter(name.includes, self._names_in(name.database)))

    def collection(self, name: Name) -> Collection[Any]:
        return self._client[name.database][name.collection]

    def collections(self, name: Name) -> list[Collection[Any]]:
        return [self._client[name.database][member] for member in self.members(name)]

    def behind_views(self, name: Name) -> Name:
        """The collection that a view reads, and whose rules it is under. Any other name is returned as it is."""
        # Listing names needs no privilege beyond `find`, whereas reading a definition needs `listCollections`.
        database = self._client[name.database]
        views = {each["name"] for each in database.list_collections(filter={"type": "view"}, **_NAMES_ONLY)}
        while not name.is_virtual and name.collection in views:
            name = Name(name.database, self.collection(name).options()["viewOn"], None)
        return name

    def view_stages(self, name: Name) -> list[Any]:
        """The stages that lead from `behind_views` to the name."""
        if name == self.behind_views(name):
            return []
        options = self.collection(name).options()
        return [*self.view_stages(Name(name.database, options["viewOn"], None)), *options.get("pipeline", ())]

    def absence(self, name: Name) -> str:
        """The message for a name with no collection behind it, which suggests a similar name."""
        hint = did_you_mean(str(name), self.namespaces())
        return f"there is no collection {name}" + (hint and f" ({hint})")

    def require(self, name: Name) -> None:
        if not self.members(name):
            raise UserError(self.absence(name))

    def batches(self, name: Name, stages: Sequence[Mapping[str, Any]] = ()) -> Generator[list[Decoded]]:
        """Every document, after the stages, with a progress bar on a terminal. Close the iterator to stop early."""
        collections = self.collections(name)
        total = sum(collection.estimated_document_count() for collection in collections)
        with progress_bar(f"reading {name}", total) as advance:
            for collection in collections:
                with collection.aggregate_raw_batches(list(stages), batchSize=_BATCH_DOCUMENTS) as cursor:
                    for batch in cursor:
                        documents, unreadable = decode_batch(batch)
                        if unreadable:
                            raise UserError(f"{collection.full_name} holds a document that is not valid BSON")
                        advance(len(documents))
                        yield documents

    def _names_in(self, database: str) -> list[str]:
        return self._client[database].list_collection_names(authorizedCollections=True)


def current_summary(collections: Iterable[Collection[Any]], moves: MoveSet) -> PathSummary:
    """A summary of the documents' current forms. The proxy's own summaries describe their stored forms."""
    summary = PathSummary(Allowance(), with_values=False)
    for collection in collections:
        for batch in collection.aggregate_raw_batches(moves.stages):
            summary.add_raw(batch)
    return summary


@contextmanager
def open_data(settings: Settings) -> Iterator[StoredData]:
    client: MongoClient[Any]
    with open_upstream(settings) as opened, MongoClient(**opened.client_options()) as client:
        yield StoredData(client, opened)
