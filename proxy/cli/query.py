"""`mongoreason query`."""

import asyncio
import os
import sys
from collections.abc import Callable, Iterator
from contextlib import aclosing, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer
from bson import json_util
from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn

from proxy.authoring.open_upstream import open_upstream
from proxy.base.errors import UserError
from proxy.base.settings import Settings, load_settings
from proxy.metadata.rule_snapshot import RuleSnapshot
from proxy.mongo import raw
from proxy.terminal.arguments import OntologyOption, PartitionOption
from proxy.terminal.options import ConfigOption, RulesOption, StateDirOption, UpstreamOption, option
from proxy.terminal.output import counted, say
from summaries.base.options import OptionError, split_namespace

if TYPE_CHECKING:
    from proxy.joins.plans import Answers

_FLINK = "Flink"
_Reporting = Callable[[str, int, int], None]


def query(
    database: Annotated[str, typer.Argument(metavar="DATABASE", help="The database that the mappings read.")],
    text: Annotated[
        str, typer.Argument(metavar="QUERY", help="In DLGP, as in '?(X) :- r(X, Y).', or the label of a query.")
    ],
    into: Annotated[
        str | None, option("--into", "COLLECTION", "Replace this collection of the database with the answers.")
    ] = None,
    engine: Annotated[str | None, option("--engine", "duckdb|flink", "What runs the join.", default="duckdb")] = None,
    flink: Annotated[
        str | None, option("--flink", "ADDRESS", "The REST address of a cluster.", _FLINK, "in this process")
    ] = None,
    flink_slots: Annotated[
        int | None, option("--flink-slots", "N", "The parallelism.", _FLINK, "the cluster's slots, or the cores")
    ] = None,
    flink_staging: Annotated[
        Path | None,
        option(
            "--flink-staging", "FOLDER", "Files for the job, at the same path on a cluster.", _FLINK, "in --state-dir"
        ),
    ] = None,
    join_memory: Annotated[
        str | None, option("--join-memory", "SIZE", "Past this, an engine in this process spills.", default="1GiB")
    ] = None,
    rules: RulesOption = None,
    ontology: OntologyOption = None,
    partition: PartitionOption = None,
    upstream: UpstreamOption = None,
    state_dir: StateDirOption = None,
    config: ConfigOption = None,
) -> None:
    """Run a conjunctive query, and print its answers as JSON Lines or store them.

    Example: mongoreason query ops '?(Team) :- owns(Team, S), flagged(S).' --rules ops.rules
    """
    if flink and engine == "duckdb":
        raise typer.BadParameter("--flink goes with --engine flink")
    flags: dict[str, object] = {"engine": "flink" if flink else engine, "flink": flink, "flink_slots": flink_slots}
    flags |= {"flink_staging": flink_staging, "join_memory": join_memory, "partition": partition}
    settings = load_settings(config, rules=rules, ontology=ontology, upstream=upstream, state_dir=state_dir, **flags)
    try:
        if "." in database:
            raise OptionError(f"DATABASE is the name of a database, without a collection, not {database!r}")
        split_namespace(f"{database}.{'answers' if into is None else into}")
    except OptionError as error:
        raise UserError(str(error)) from None
    snapshot = RuleSnapshot(settings)
    with _progress(shown=settings.engine == "flink") as report:
        stored = asyncio.run(
            _run(settings, snapshot, database, snapshot.labelled(database, text) or text, into, report)
        )
    if into is not None:
        say(f"stored {counted(stored, 'answer')} in {database}.{into}", error=True)


async def _run(
    settings: Settings, snapshot: RuleSnapshot, database: str, text: str, into: str | None, report: _Reporting
) -> int:
    # Imported here, because the main path does without joins.
    from proxy.joins.flink.cluster import FlinkCluster
    from proxy.joins.flink.engine import FlinkEngine
    from proxy.joins.storing import refuse_to_replace_source, store
    from proxy.joins.upstream import open_relations

    plan = await snapshot.joins.plan(database, text)
    flink = None
    if settings.engine == "flink":
        cluster = FlinkCluster(settings.flink, settings.flink_slots, settings.join_memory)
        flink = FlinkEngine(cluster, settings.flink_staging or settings.state_dir / "spill", report)
    with open_upstream(settings) as opened:
        async with open_relations(opened, snapshot.rules) as source:
            report("" if flink else "joining", 0, 0)
            async with aclosing(
                flink.answers(plan, source) if flink else snapshot.joins.answers(plan, source, None)
            ) as answers:
                if into is None:
                    return await _print(answers, report)
                target = source.client[database][into]
                await refuse_to_replace_source(plan, source, target)
                return await store(answers, target, lambda: report("storing answers", 0, 0))


async def _print(answers: "Answers", report: _Reporting) -> int:
    count = 0
    async for batch in answers:
        report("", 0, 0)
        try:
            print("".join([json_util.dumps(raw.decode(answer)) + "\n" for answer in batch]), end="", flush=True)
        except BrokenPipeError:
            # The reader has had enough, as `head` does. Python would flush again on exit.
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            break
        count += len(batch)
        await asyncio.sleep(0)  # Ctrl-C takes effect only here.
    return count


@contextmanager
def _progress(*, shown: bool) -> Iterator[_Reporting]:
    """Gives a function that reports progress: a bar on a terminal, and elsewhere a line for each step if `shown`.

    A step with an empty name removes the bar.
    """
    console = Console(stderr=True)
    columns = (TextColumn("{task.description}", markup=False), BarColumn(), TaskProgressColumn(), TimeElapsedColumn())
    bar = Progress(*columns, console=console, transient=True, redirect_stdout=False, disable=not console.is_terminal)
    task, current, said = bar.add_task("", total=None), "", ""

    def report(step: str, done: int, total: int) -> None:
        nonlocal task, current, said
        line = f"{step}: {done} of {total}" if total else step
        if not console.is_terminal:
            if shown and step and line != said:
                say(said := line, error=True)
            return
        if not step:
            bar.stop()
            return
        if step != current:
            # rich cannot take a task's total away again, so each step gets a new task.
            bar.remove_task(task)
            task = bar.add_task(current := step, total=None)
        bar.update(task, completed=done, total=total or None)
        bar.start()

    try:
        yield report
    finally:
        if console.is_terminal:
            bar.stop()
