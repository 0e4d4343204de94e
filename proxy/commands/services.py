"""The parts of the proxy that the handlers of commands use."""

from functools import partial

from proxy.base.settings import Settings
from proxy.commands.implied import Implied
from proxy.commands.verbs.query import Queries
from proxy.commands.verbs.relations import Relations
from proxy.commands.versions import Versions
from proxy.cursors.registry import Cursors
from proxy.engine.engine import Engine
from proxy.engine.prepared import PreparedReads
from proxy.engine.threads import RewritingThreads
from proxy.metadata.catalog import CollectionCatalog
from proxy.metadata.rule_snapshot import RulesInForce, RuleSnapshot
from proxy.metadata.statistics import StatisticsProvider
from proxy.mongo.operation import Operation
from proxy.mongo.pool import Pool
from proxy.writes.storing.rewriters import Rewriters
from proxy.writes.unique.keys import UniqueKeyCache
from proxy.writes.writer import Writer
from rewriting import Rules
from summaries.base.options import SummaryOptions, parse_partitions
from summaries.catalog import Catalog


class Services:
    def __init__(self, settings: Settings, upstream_uri: str) -> None:
        """Raises `OptionError`, `RuleError` or `UserError` for what the settings name."""
        partitions = parse_partitions(settings.partition)
        self.rules = RulesInForce(settings, self._check_reloaded)
        self.versions = Versions(settings)
        client_options = settings.client_options() | {"host": upstream_uri}
        self.pool = pool = Pool(client_options)
        options = SummaryOptions(settings.summary, partitions, settings.state_dir, settings.sole_writer)
        self.summaries = Catalog(pool.client, client_options, options)
        self.catalog: CollectionCatalog = CollectionCatalog(self.summaries, pool, partitions)
        self.cursors = Cursors(settings.max_cursors, settings.cursor_timeout, settings.max_buffered_bytes)
        self.threads = RewritingThreads()
        provider = StatisticsProvider(self.summaries, pool, self.catalog)
        self.engine = Engine(settings, provider, self.threads, pool, self.cursors)
        self.prepared = PreparedReads(self.cursors, settings.plan != "direct", settings.slow_ms)
        relations = partial(Relations, provider, self.threads, self.engine, pool, self.cursors)
        self.queries = Queries(self.rules, relations, self.cursors, settings.slow_ms)
        self.implied = Implied(settings)
        unique_keys = UniqueKeyCache(self.catalog)
        self.writer = Writer(self.catalog, self.engine, unique_keys, Rewriters(self.catalog, unique_keys))
        self._stored_version = settings.store

    @property
    def in_force(self) -> object:
        """Stays equal for as long as the rules and the catalog's contents do, and so a prepared read is valid."""
        return self.rules.snapshot, self.catalog.version

    @property
    def store(self) -> Rules | None:
        """Under `--store`, the rules whose moves give the form that writes must leave."""
        version = self._stored_version
        return None if version is None else self.rules.snapshot.moves_only(self.implied.everywhere, version)

    def rules_for(self, operation: Operation, asked: bool | None) -> Rules:
        """The rules whose moves apply to a command. Without a flag, that is only in the collections that reason."""
        snapshot, version = self.rules.snapshot, self.versions.of(operation.client)
        return (
            snapshot.at(version)
            if asked
            else snapshot.moves_only(self.implied.reasoning_names(operation.client), version)
        )

    async def _check_reloaded(self, snapshot: RuleSnapshot) -> None:
        await self.catalog.refuse_moved_shard_keys(snapshot.rules)
        self.versions.require_those_in_use(snapshot)
