"""One query on Flink: export the relations, number them, join them, and read the answers back from files."""

import asyncio
import multiprocessing
from base64 import b64decode
from collections.abc import Iterator
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor
from itertools import pairwise
from pathlib import Path
from typing import Any, Final

import bson

from proxy.base.errors import UserError
from proxy.joins.flink.cluster import FlinkCluster, Reporting
from proxy.joins.flink.export import SPELLINGS, ExportPart, export_part, ignore_interrupts, write_rows
from proxy.joins.flink.statements import ANSWERS, exported, joining_job, numbering_job
from proxy.joins.plans import Answers, JoinPlan
from proxy.joins.rows import answer_documents, constant_row, fact_rows
from proxy.joins.source import reads_of
from proxy.joins.spill import SpillFolder
from proxy.joins.upstream import READ_OPTIONS, UpstreamRelations
from rewriting.results.find import Stage
from summaries.base.threads import cores
from summaries.scanning.survey import Name, database_on, estimate, list_members

_PART_DOCUMENTS: Final = 100_000
_MAX_PARTS: Final = 256
"""The most parts in which one collection is exported."""
_BATCH_BYTES: Final = 2**20


class FlinkEngine:
    def __init__(self, cluster: FlinkCluster, staging: Path, report: Reporting) -> None:
        self._cluster = cluster
        self._staging = staging
        self._report = report

    def answers(self, plan: JoinPlan, source: UpstreamRelations) -> Answers:
        """The query's answers. All are computed before the first batch, and cancelling that wait cancels the job."""
        return plan.answered_by(lambda each: self._run(each, source))

    async def _run(self, plan: JoinPlan, source: UpstreamRelations) -> Answers:
        if not plan.rewriting.script.queries:
            return
        spill = SpillFolder(self._staging, shared=True)
        try:
            _write_given(plan, folder := spill.path, self._staging)
            await self._export(await _parts(plan, source), source, folder)
            for job in (numbering_job, joining_job):
                await self._cluster.run(job(plan.rewriting, folder), folder, self._report)
            for batch in _read_answers(folder / ANSWERS, plan.rewriting.columns):
                yield batch
        finally:
            spill.remove()

    async def _export(self, parts: list[ExportPart], source: UpstreamRelations, folder: Path) -> None:
        self._report("reading relations", 0, len(parts))
        others = set(multiprocessing.active_children())
        workers = ProcessPoolExecutor(cores(), multiprocessing.get_context("spawn"), ignore_interrupts)
        exports = [asyncio.wrap_future(workers.submit(export_part, source.client_options, folder, p)) for p in parts]
        try:
            for done, export in enumerate(asyncio.as_completed(exports), 1):
                await export
                self._report("reading relations", done, len(parts))
        except BaseException as error:
            for export in exports:
                export.cancel()
            for worker in set(multiprocessing.active_children()) - others:
                worker.kill()
            if isinstance(error, BrokenExecutor):
                raise UserError("a process that was reading a relation died") from error
            raise
        finally:
            workers.shutdown(cancel_futures=True)


def _write_given(plan: JoinPlan, folder: Path, staging: Path) -> None:
    """Writes the query's constants as part 0, so that they get the numbers that the SQL uses, and then the facts."""
    script = plan.rewriting.script
    # A cluster may run as another user, so the job's folders get the permissions of the staging folder.
    mode = staging.stat().st_mode & 0o2777
    names = [SPELLINGS, ANSWERS, *(name for table in script.tables for name in (table.name, exported(table)))]
    for path in (folder, *(folder / name for name in names)):
        path.mkdir(exist_ok=True)
        path.chmod(mode)
    write_rows(folder, 0, "constants", len(script.constants), [[constant_row(script.constants)]])
    for number, table in enumerate(script.tables, 1):
        write_rows(folder, number, exported(table), table.arity, [fact_rows(table)])


async def _parts(plan: JoinPlan, source: UpstreamRelations) -> list[ExportPart]:
    parts: list[ExportPart] = []
    for table, mapping, namespace, constants in await reads_of(source, plan):
        for collection, stages in (await source.pipelines(mapping, namespace, constants)).items():
            # An index is likely to serve a constant, and a range of `_id`s would compete with it.
            for within in [[]] if constants else await _ranges(source, plan.database, collection):
                command = bson.encode({"aggregate": collection, "pipeline": within + stages, **READ_OPTIONS})
                number = 1 + len(plan.rewriting.script.tables) + len(parts)
                parts.append(ExportPart(number, exported(table), table.arity, plan.database, command))
    return parts


async def _ranges(source: UpstreamRelations, database_name: str, collection: str) -> list[list[Stage]]:
    """Stages that divide a collection into `_id` ranges. The first range also takes every `_id` of another type."""
    database = database_on(source.client, database_name)
    entries = await list_members(database, Name(database_name, collection, None))
    if not entries or entries[0]["type"] != "collection":
        return [[]]
    shares = min(-(-await database[collection].estimated_document_count() // _PART_DOCUMENTS), _MAX_PARTS)
    bounds = (await estimate(database[collection])).bounds(shares) if shares > 1 else []
    tests: list[dict[str, Any]] = [
        ({} if low is None else {"$gte": low}) | ({} if high is None else {"$not": {"$gte": high}})
        for low, high in pairwise([None, *bounds, None])
    ]
    return [[{"$match": {"_id": test}}] if test else [] for test in tests]


def _read_answers(folder: Path, columns: tuple[str, ...]) -> Iterator[list[bytes]]:
    names = [column.encode() + b"\0" for column in columns]

    def fields(line: bytes) -> bytes:
        values = map(b64decode, line.split(b",")[1:])
        return b"".join([value[:1] + name + value[1:] for name, value in zip(names, values, strict=True)])

    for file in sorted(file for file in folder.iterdir() if file.name.startswith("part-")):
        with open(file, "rb") as lines:
            while batch := lines.readlines(_BATCH_BYTES):
                yield answer_documents(map(fields, batch))
