"""`mongoreason find`."""

import sys
from collections.abc import Generator
from contextlib import closing
from pathlib import Path
from typing import Annotated, Any

import typer
from bson import json_util

from proxy.authoring.exporting.csv_rows import write_csv
from proxy.authoring.exporting.requests import FindRequest
from proxy.authoring.exporting.storing import require_writable, store
from proxy.authoring.in_process import BlockingProxy, blocking_proxy
from proxy.authoring.stored import name_of, open_data
from proxy.base.errors import UserError
from proxy.base.settings import load_settings
from proxy.metadata.rule_snapshot import read_rules
from proxy.terminal.arguments import FilterArgument, NamespaceArgument, PartitionOption
from proxy.terminal.files import output_to
from proxy.terminal.options import ConfigOption, RulesOption, StateDirOption, UpstreamOption, option
from proxy.terminal.output import counted, say, warn_if_no_rules
from proxy.terminal.progress import progress_bar, spinner
from proxy.terminal.read_shell import read_filter, read_keys, read_pipeline
from summaries.base.documents import Decoded

_QUERY = "The query, in the order in which it applies after FILTER"
_RESULT = "Where the answer goes, if not to standard output as JSON Lines"


def find(
    namespace: NamespaceArgument,
    filter: FilterArgument = "{}",
    pipeline: Annotated[
        str | None, option("--pipeline", "STAGES", """Stages, as in '[{$sortByCount: "$user"}]'.""", _QUERY)
    ] = None,
    sort: Annotated[str | None, option("--sort", "KEYS", "As in -total,name or '{total: -1}'.", _QUERY)] = None,
    skip: Annotated[
        int, typer.Option(min=0, max=2**62, metavar="N", help="Leave out the first N.", rich_help_panel=_QUERY)
    ] = 0,
    limit: Annotated[
        int, typer.Option(min=0, max=2**62, metavar="N", help="At most N; 0 is all.", rich_help_panel=_QUERY)
    ] = 0,
    projection: Annotated[
        str | None, option("--projection", "KEYS", "As in name,email,-_id or '{name: 1}'.", _QUERY)
    ] = None,
    show_inferred: Annotated[
        bool, typer.Option("--show-inferred", help="Give whole documents with their inferred keys.")
    ] = False,
    repeats: Annotated[bool, typer.Option("--repeats", help="Keep every occurrence of an inferred value.")] = False,
    as_csv: Annotated[bool, typer.Option("--csv", help="Write CSV.", rich_help_panel=_RESULT)] = False,
    output: Annotated[Path | None, option("--output", "FILE", "Write a file; *.csv implies --csv.", _RESULT)] = None,
    into: Annotated[
        str | None, option("--into", "COLLECTION", "Store it in this collection of the same database.", _RESULT)
    ] = None,
    replace: Annotated[
        bool, typer.Option("--replace", help="Let --into delete the documents there.", rich_help_panel=_RESULT)
    ] = False,
    rules: RulesOption = None,
    partition: PartitionOption = None,
    upstream: UpstreamOption = None,
    state_dir: StateDirOption = None,
    config: ConfigOption = None,
) -> None:
    """Answer a query under the rules, as JSON Lines, as CSV, or into a collection.

    Example: mongoreason find shop.orders '{paid: true}' --projection name,email --rules shop.rules --csv
    """
    if into is not None and (as_csv or output):
        raise typer.BadParameter("--into goes with neither --csv nor --output")
    if replace and into is None:
        raise typer.BadParameter("--replace needs --into COLLECTION")
    settings = load_settings(config, rules=rules, partition=partition, upstream=upstream, state_dir=state_dir)
    name, in_force = name_of(namespace, settings), read_rules(settings)
    flag = (
        {"reasoning": True} | ({"show": "inferred"} if show_inferred else {}) | ({"repeats": True} if repeats else {})
    )
    request = FindRequest(
        name.collection,
        read_filter(filter),
        _stages(pipeline),
        read_keys(sort or "", "--sort", negated=-1),
        skip,
        limit,
        read_keys(projection or "", "--projection", negated=0),
        flag,
    )
    with open_data(settings) as data:
        data.require(name)
        warn_if_no_rules(in_force, str(data.behind_views(name)))
        if into is not None:
            # DATABASE.COLLECTION is accepted too, since every other argument is written so.
            target = data.collection(name_of(f"{name.database}.{into.removeprefix(name.database + '.')}", settings))
            require_writable(data, name, target, replace=replace)
            with blocking_proxy(data.settings, name) as proxy, spinner(f"storing the answer in {target.full_name}"):
                count = store(proxy, request, target, replace=replace)
            say(f"stored {counted(count, 'document')} in {target.full_name}", error=True)
        else:
            with blocking_proxy(data.settings, name) as proxy:
                _export(proxy, request, output, as_csv or bool(output and output.suffix.lower() == ".csv"))


def _stages(text: str | None) -> list[dict[str, Any]]:
    stages = read_pipeline(text, "--pipeline") if text else []
    if writing := next((name for stage in stages for name in ("$out", "$merge") if name in stage), None):
        raise UserError(f"--pipeline cannot write, so it takes no {writing}: use --into COLLECTION")
    return stages


def _export(proxy: BlockingProxy, request: FindRequest, output: Path | None, as_csv: bool) -> None:
    count = 0
    # A bar would be drawn over rows that go to the same terminal.
    has_bar = sys.stderr.isatty() and (output is not None or not sys.stdout.isatty())

    def batches() -> Generator[list[Decoded]]:
        nonlocal count
        total = proxy.command(request.counting())["n"] if has_bar and not request.pipeline else None
        with progress_bar("exporting", total, shown=has_bar) as advance:
            for documents in proxy.batches(request.command()):
                count += len(documents)
                advance(len(documents))
                yield documents

    with output_to(output) as write, closing(batches()) as answer:
        if as_csv:
            write_csv(answer, request.projected, write)
        else:
            for documents in answer:
                write("".join([json_util.dumps(document) + "\n" for document in documents]))
    if output is not None:
        say(f"wrote {counted(count, 'document')} to {output}", error=True)
