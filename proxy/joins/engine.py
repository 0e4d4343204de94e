"""Run a rewriting in DuckDB.

All queries share one database, and so one memory limit. Each has a connection, whose temporary tables no other sees,
and a thread, which alone uses that connection. Values and field names reach DuckDB only as parameters.
"""

import asyncio
import shutil
import threading
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Final, TypeVar

import duckdb

from proxy.base.errors import Code
from proxy.joins.numbering import Numbering
from proxy.joins.rows import FRAME_BYTES, UNKNOWN_KIND, answer_documents, constant_row, fact_rows
from proxy.joins.spill import SpillFolder
from rewriting.joins import GOAL_TABLE, Rewriting, StoredTable

_BATCH_BYTES: Final = 2**20
_INTERRUPT_SECONDS: Final = 0.02

_Result = TypeVar("_Result")


class DuckDbEngine:
    def __init__(self, memory_limit: int, spill_dir: Path | None, threads: int | None = None) -> None:
        self.broken = False
        """After a fatal error DuckDB takes no more queries, so the engine must be replaced."""
        self.memory_limit = memory_limit
        # Each engine has its own spill folder, because queries that began before a reload go on in the old engine.
        self._spill = SpillFolder(spill_dir)
        folder = str(self._spill.path)
        self._database = duckdb.connect(
            config={
                "memory_limit": f"{memory_limit}B",
                "temp_directory": folder,
                # MongoDB may live on the same disk.
                "max_temp_directory_size": f"{shutil.disk_usage(folder).free // 2}B",
                "preserve_insertion_order": False,
                "autoinstall_known_extensions": False,
                "autoload_known_extensions": False,
                **({"threads": threads} if threads else {}),
            }
        )
        self._database.execute("SET enable_external_access = false")

    def begin(self, rewriting: Rewriting) -> "Run":
        return Run(self, self._database.cursor(), rewriting)


class Run:
    """One query: `prepare`, `load` each batch of rows, `evaluate`, then `fetch` until empty. Always `close`."""

    def __init__(self, engine: DuckDbEngine, connection: duckdb.DuckDBPyConnection, rewriting: Rewriting) -> None:
        self._engine = engine
        self._connection = connection
        self._script = rewriting.script
        self._fields = rewriting.columns
        self._numbering = Numbering()
        self._thread = ThreadPoolExecutor(1, thread_name_prefix="joins")
        self._working = threading.Lock()
        self._closed = False

    async def prepare(self) -> None:
        await self._off_loop(self._prepare)

    async def load(self, table: StoredTable, rows: list[bytes]) -> None:
        """Add raw `{c0, c1, ...}` documents to a relation."""
        await self._off_loop(lambda: self._load(table, rows))

    async def evaluate(self) -> None:
        await self._off_loop(self._evaluate)

    async def fetch(self) -> list[bytes]:
        """The next answers, as raw documents."""
        return await self._off_loop(self._fetch)

    def close(self) -> None:
        """Stop DuckDB and free the tables, without waiting for either."""
        self._closed = True
        if self._working.locked():
            # DuckDB loses an interrupt that arrives just before a statement starts, so repeat it until the work stops.
            self._connection.interrupt()
            asyncio.get_running_loop().call_later(_INTERRUPT_SECONDS, self.close)
        else:
            self._thread.submit(self._connection.close)
            self._thread.shutdown(wait=False)

    async def _off_loop(self, work: Callable[[], _Result]) -> _Result:
        def unless_closed() -> _Result:
            with self._working:
                self._check_open()
                return work()

        try:
            return await asyncio.wrap_future(self._thread.submit(unless_closed))
        except duckdb.OutOfMemoryException as error:
            limit = self._engine.memory_limit
            message = f"the join does not fit in --join-memory ({limit:,} bytes) and its spill folder: {_cause(error)}"
            raise Code.ExceededMemoryLimit.error(message) from error
        except duckdb.Error as error:
            self._engine.broken |= isinstance(error, duckdb.FatalException | duckdb.InternalException)
            raise Code.InternalError.error(f"DuckDB failed: {_cause(error)}") from error

    def _check_open(self) -> None:
        if self._closed:
            raise Code.Interrupted.error("the query was stopped")

    def _execute(self, statement: str, parameters: Sequence[object] = ()) -> None:
        self._check_open()
        self._connection.execute(statement, parameters)

    def _prepare(self) -> None:
        self._execute("SET enable_progress_bar = false")
        self._execute("CREATE TEMPORARY TABLE spellings (id BIGINT, key BLOB, kind BLOB, payload BLOB)")
        for table in self._script.tables:
            columns = ", ".join(f"c{place} BIGINT" for place in range(table.arity or 1))
            self._execute(f"CREATE TEMPORARY TABLE read_{table.name} ({columns})")
        # The SQL refers to the query's constants by their numbers, so they must be numbered before any row.
        self._numbering.cells([constant_row(self._script.constants)], len(self._script.constants))
        self._store_spellings()
        for table in self._script.tables:
            self._load(table, fact_rows(table))

    def _load(self, table: StoredTable, rows: list[bytes]) -> None:
        cells = self._numbering.cells(rows, table.arity)
        self._store_spellings()
        if rows:
            columns = [cells[place :: table.arity] for place in range(table.arity)] or [["0"]]
            self._insert(f"read_{table.name}", [("{}::BIGINT", column) for column in columns])

    def _store_spellings(self) -> None:
        if new := self._numbering.take_new():
            columns = [
                ("{}::BIGINT", (str(spelling.number) for spelling in new)),
                ("unhex({})", (spelling.key.hex() for spelling in new)),
                ("unhex({})", (f"{spelling.kind:02x}" for spelling in new)),
                ("unhex({})", (spelling.payload.hex() for spelling in new)),
            ]
            self._insert("spellings", columns)

    def _insert(self, table: str, columns: Sequence[tuple[str, Iterable[str]]]) -> None:
        """Inserts columns, each given with the SQL that converts an item.

        A column is sent as one string with commas, because DuckDB binds a list far more slowly.
        """
        items = ", ".join(convert.format("unnest(string_split(?, ','))") for convert, _ in columns)
        self._execute(f"INSERT INTO {table} SELECT {items}", [",".join(column) for _, column in columns])

    def _evaluate(self) -> None:
        if not self._script.queries:
            self._execute("SELECT 1 WHERE false")
            return
        # Equal values, such as 1 and 1.0, have different numbers. They all join under the lowest of those.
        self._execute(
            "CREATE TEMPORARY TABLE meanings AS SELECT id, lowest "
            "FROM spellings JOIN (SELECT key, MIN(id) AS lowest FROM spellings GROUP BY key) USING (key)"
        )
        for table in self._script.tables:
            self._execute(_fill_relation(table))
            self._execute(f"DROP TABLE read_{table.name}")
        for statement in self._script.statements:
            self._execute(statement)
        self._execute(_spell_answers(len(self._fields)), [field.encode() + b"\0" for field in self._fields])
        self._execute("SELECT fields FROM answers")

    def _fetch(self) -> list[bytes]:
        widest = sum(self._numbering.longest + len(field) + 2 for field in self._fields) + FRAME_BYTES
        rows = self._connection.fetchmany(max(1, _BATCH_BYTES // widest))
        return answer_documents(fields for (fields,) in rows)


def _fill_relation(table: StoredTable) -> str:
    """The rows that were read, each once, in the form that the script expects."""
    places = range(table.arity)
    columns = ", ".join(f"m{place}.lowest AS v{place}, MIN(c{place}) AS s{place}" for place in places)
    joins = "".join(f" JOIN meanings m{place} ON m{place}.id = c{place}" for place in places)
    query = f"{columns} FROM read_{table.name}{joins} GROUP BY ALL" if places else f"DISTINCT 1 FROM read_{table.name}"
    return f"CREATE TEMPORARY TABLE {table.name} AS SELECT {query}"


def _spell_answers(width: int) -> str:
    """Each answer as its encoded BSON fields. The parameters are their names."""
    fields = " || ".join(f"a{place}.kind || ?::BLOB || a{place}.payload" for place in range(width)) or "''::BLOB"
    known = f"(SELECT * FROM spellings WHERE kind <> unhex('{UNKNOWN_KIND:02x}'))"
    joins = "".join(f" JOIN {known} a{place} ON a{place}.id = s{place}" for place in range(width))
    return f"CREATE TEMPORARY TABLE answers AS SELECT {fields} AS fields FROM {GOAL_TABLE}{joins}"


def _cause(error: duckdb.Error) -> str:
    """The first line of a DuckDB error. The others recommend DuckDB settings that users cannot change."""
    return str(error).partition("\n")[0]
