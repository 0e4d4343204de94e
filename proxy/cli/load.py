"""`mongoreason load`."""

import dataclasses
import json
import os
import shlex
import stat
import sys
from typing import Annotated, Any, Final

import typer
from pymongo import MongoClient
from pymongo.database import Database
from pymongo.errors import InvalidName
from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeRemainingColumn

from proxy.authoring.open_upstream import open_upstream
from proxy.base.errors import UserError
from proxy.base.logs import printable
from proxy.base.settings import load_settings
from proxy.loading.loader import Loader, Outcome
from proxy.loading.sources import STANDARD_INPUT, open_source
from proxy.loading.split import ShapeSplit
from proxy.terminal.options import ConfigOption, JsonOption, StateDirOption, UpstreamOption, option
from proxy.terminal.output import counted
from summaries.base.options import DEFAULT_SHAPE_DEPTH, MAX_SHAPE_DEPTH, OptionError, parse_spec, split_namespace

_REJECTIONS_SHOWN: Final = 100


def load(
    namespace: Annotated[str, typer.Argument(metavar="NAMESPACE", help="DATABASE.COLLECTION, such as shop.orders.")],
    files: Annotated[list[str], typer.Argument(metavar="FILE...", help="Data files; - is standard input.")],
    split: Annotated[
        str | None, option("--split", "shape[:DEPTH]", "Fill one collection for each shape of document.")
    ] = None,
    upstream: UpstreamOption = None,
    state_dir: StateDirOption = None,
    config: ConfigOption = None,
    as_json: JsonOption = False,
) -> None:
    """Import JSON, JSON Lines, Extended JSON, mongosh's output or a BSON dump, gzipped or not.

    Documents are added to those already there. A bad record is reported by line, the others are loaded, and the exit
    code is 1.
    """
    try:
        database_name, collection = split_namespace(namespace)
    except OptionError as error:
        raise UserError(str(error)) from None
    depth = None if split is None else _depth(split)
    sizes = list(map(_size, files))
    client: MongoClient[Any]
    with (
        open_upstream(load_settings(config, upstream=upstream, state_dir=state_dir)) as settings,
        MongoClient(**settings.client_options()) as client,
    ):
        database = _writable(client, database_name, collection)
        shapes = None if depth is None else ShapeSplit(collection, depth, _collections(database))
        loader = Loader(database, shapes.collection_for if shapes else lambda _: collection)
        partition = f"{namespace}=collections:{shapes.glob}" if shapes else None
        finished = False
        try:
            _load_with_progress(loader, files, sizes)
            finished = True
        finally:
            # Whatever stopped it, the user must know what is now in the database.
            (_print_json if as_json else _print_text)(namespace, loader.outcome, partition, finished)
    if loader.outcome.rejected:
        raise typer.Exit(1)


def _depth(split: str) -> int:
    try:
        if (spec := parse_spec(split)).partitioning == "shape":
            return spec.number or DEFAULT_SHAPE_DEPTH
    except OptionError:
        pass
    raise UserError(f"--split must be shape, or shape:DEPTH with a depth from 1 to {MAX_SHAPE_DEPTH}, not {split!r}")


def _size(file: str) -> int | None:
    """A file's size, or None for a pipe. It also opens the file, so that a bad one stops `load` before any write."""
    if file == STANDARD_INPUT:
        return None
    status = os.stat(file)
    if not stat.S_ISREG(status.st_mode) and not stat.S_ISDIR(status.st_mode):
        return None
    with open_source(file):
        return status.st_size


def _writable(client: MongoClient[Any], database: str, collection: str) -> Database[Any]:
    try:
        target = client[database][collection]
    except InvalidName as error:
        raise UserError(f"{database}.{collection} is not a namespace: {error}") from None
    if not target.write_concern.acknowledged:
        raise UserError("load needs acknowledged writes to report bad records: remove w=0 from --upstream")
    return target.database


def _collections(database: Database[Any]) -> list[str]:
    return database.list_collection_names(authorizedCollections=True)


def _load_with_progress(loader: Loader, files: list[str], sizes: list[int | None]) -> None:
    columns = BarColumn(), TaskProgressColumn(), TextColumn("{task.fields[loaded]:,} documents"), TimeRemainingColumn()
    with Progress(*columns, console=Console(stderr=True), transient=True, disable=not sys.stderr.isatty()) as progress:
        bar = progress.add_task("", total=None if None in sizes else sum(filter(None, sizes)), loaded=0)
        earlier = 0
        for file, size in zip(files, sizes, strict=True):
            with open_source(file) as source:
                for _ in loader.load(source):
                    progress.update(bar, completed=earlier + source.bytes_read, loaded=loader.outcome.loaded)
            earlier += size or 0


def _print_json(namespace: str, outcome: Outcome, partition: str | None, finished: bool) -> None:
    report = {
        "namespace": namespace,
        "finished": finished,
        "loaded": outcome.loaded,
        "collections": dict(sorted(outcome.collections.items())),
        "partition": partition,
        "rejected": [each._asdict() for each in outcome.rejected],
        "notes": [dataclasses.asdict(note) for note in outcome.notes.values()],
    }
    print(json.dumps(report, indent=2))


def _print_text(namespace: str, outcome: Outcome, partition: str | None, finished: bool) -> None:
    remarks = [f"{file}:{line}: {reason}" for file, line, reason in outcome.rejected[:_REJECTIONS_SHOWN]]
    if len(outcome.rejected) > _REJECTIONS_SHOWN:
        remarks.append(f"and {len(outcome.rejected) - _REJECTIONS_SHOWN:,} more; --json lists them all")
    for note in outcome.notes.values():
        remarks.append(f"{note.file}:{note.line}: note: {note.note} ({counted(note.records, 'record')})")
    for remark in remarks:
        print(printable(remark), file=sys.stderr)
    into = f"{counted(len(outcome.collections), 'collection')} of {namespace}" if partition else namespace
    summary = f"{'loaded' if finished else 'stopped after loading at least'} {counted(outcome.loaded, 'document')}"
    rejected = f"; rejected {counted(len(outcome.rejected), 'record')}" if outcome.rejected else ""
    print(printable(f"{summary} into {into}{rejected}"))
    if partition:
        print(printable(f"to query them as one, serve with --partition {shlex.quote(partition)}"))
