"""The documents that `paths` and `report` look at: all of a collection, those that match a filter, or a sample."""

from collections.abc import Iterator, Mapping, Sequence, Set
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Final

from proxy.authoring.census import Census
from proxy.authoring.search import WordSearch
from proxy.authoring.stored import StoredData
from proxy.base.errors import Code, CommandError, UserError
from proxy.base.settings import Settings
from proxy.terminal.output import counted
from proxy.terminal.progress import progress_bar
from proxy.terminal.write_shell import one_line
from rewriting import Rules
from rewriting.filters.write_filter import addressable
from summaries.base.documents import Decoded
from summaries.scanning.survey import Name

if TYPE_CHECKING:
    from proxy.authoring.in_process import BlockingProxy

_IDS_AT_ONCE: Final = 5_000


class DocumentSelection:
    """Each read gives the same documents, unless they are written meanwhile. The filter is under the rules."""

    def __init__(
        self, data: StoredData, name: Name, rules: Rules, filter: Mapping[str, Any], sample: int | None
    ) -> None:
        self.data = data
        self.name = name
        self.filter = filter
        self.sample = sample
        self.governing = str(data.behind_views(name))
        """The namespace whose rules apply."""
        self.rewriter, self.moves = rules.for_collection(self.governing), rules.moves_for(self.governing)
        self.has_rules = bool(self.rewriter.inferable or self.moves)
        self.top_only = ""

    def describe(self, documents: int) -> str:
        """Such as "a sample of 100 documents matching {paid: true}"."""
        text = ("a sample of " if self.sample == documents else "") + counted(documents, "document")
        return f"{text} matching {one_line(self.filter)}" if self.filter else text

    @contextmanager
    def proxy(self, settings: Settings | None = None) -> Iterator["BlockingProxy"]:
        # Imported here, so that commands without rules start quickly.
        from proxy.authoring.in_process import blocking_proxy

        with blocking_proxy(replace(settings or self.data.settings, always=(), show_inferred=()), self.name) as proxy:
            yield proxy

    def stored(self, stages: Sequence[Mapping[str, Any]] = ()) -> Iterator[list[Decoded]]:
        """The documents as MongoDB stores them, after the stages."""
        for filter in self._filters:
            yield from self.data.batches(self.name, [{"$match": filter}, *stages] if filter else stages)

    def reasoned(self, proxy: "BlockingProxy", total: int, keys: Set[str]) -> Iterator[list[Decoded]]:
        """The documents in their current form, with their inferred keys. `total` is for the progress bar.

        If the proxy refuses to show them whole, they have only these top-level `keys`, and `top_only` says why.
        """
        find: dict[str, Any] = {"find": self.name.collection, "comment": {"reasoning": True, "show": "inferred"}}
        try:
            proxy.command(find | {"limit": 1, "singleBatch": True})
        except CommandError as error:
            if error.code not in (Code.OperationFailed, Code.CommandNotSupported):
                raise
            self.top_only = error.message
            projection = {key: 1 for key in sorted(keys) if addressable(key, first=True)}
            find |= {"projection": projection, "comment": "reasoning"}
        with progress_bar(f"applying the rules to {self.name}", total) as advance:
            for filter in self._filters:
                for documents in proxy.batches(find | {"filter": filter}):
                    advance(len(documents))
                    yield documents

    def read_into(self, reader: Census | WordSearch, *, fold: bool) -> None:
        """Takes the census of the stored documents. With `fold`, keys that are data are counted together."""
        census = reader.census if isinstance(reader, WordSearch) else reader
        for documents in self.stored():
            reader.add(documents)
            census.count_documents(documents)
        census.fold_rare_keys()
        if fold:
            census.fold_data_keys()
        if census.has_folded:
            # One document may have several of the keys that were folded, so their counts cannot be added.
            census.recount_documents(self.stored())

    @cached_property
    def _filters(self) -> list[Mapping[str, Any]]:
        """Disjoint filters that mean the same on stored documents and under the rules."""
        reasons = self.has_rules and bool(self.filter)
        if not reasons and self.sample is None:
            return [self.filter]
        sampling = [{"$sample": {"size": self.sample}}] if self.sample else []
        stages: list[Any] = [*([{"$match": self.filter}] if self.filter else []), *sampling, {"$project": {"_id": 1}}]
        with ExitStack() as opened:
            if reasons or self.name.is_virtual:
                command = {"aggregate": self.name.collection, "pipeline": stages, "cursor": {}, "comment": "reasoning"}
                batches = opened.enter_context(self.proxy()).batches(command)
            else:
                batches = self.data.batches(self.name, stages)
            chosen = [document for documents in batches for document in documents]
        if not all("_id" in document for document in chosen):
            raise UserError(f"{self.name} has documents without an _id, which --sample and --filter choose by")
        # `$sample` may give a document twice.
        ids = list({repr(document["_id"]): document["_id"] for document in chosen}.values())
        return [{"_id": {"$in": ids[start : start + _IDS_AT_ONCE]}} for start in range(0, len(ids), _IDS_AT_ONCE)]
