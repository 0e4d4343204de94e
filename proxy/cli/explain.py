"""`mongoreason explain`."""

import asyncio
import itertools
from typing import Annotated, Final

import typer

from proxy.authoring.explanations import explain_by_rules, explain_with_data, rewritings, usual_depth
from proxy.authoring.stored import name_of
from proxy.base.settings import load_settings
from proxy.metadata.rule_snapshot import RuleSnapshot
from proxy.terminal.arguments import FilterArgument, NamespaceArgument, OntologyOption, PartitionOption
from proxy.terminal.options import ConfigOption, JsonOption, RulesOption, StateDirOption, UpstreamOption, option
from proxy.terminal.output import print_json, warn_if_no_rules
from proxy.terminal.read_shell import read_filter
from proxy.terminal.show_explanation import show_conjunctive, show_explanation
from proxy.terminal.write_shell import one_line
from rewriting.explaining.drawing import draw

_LISTED: Final = 100
_OUTPUT: Final = "What to print"


def explain(
    namespace: NamespaceArgument,
    filter: FilterArgument = "{}",
    rules: RulesOption = None,
    no_data: Annotated[bool, typer.Option("--no-data", help="Rewrite by the rules alone, without MongoDB.")] = False,
    depth: Annotated[
        int | None,
        typer.Option(
            min=1, max=100, metavar="N", help="The same, for documents at most N keys deep: for recursive rules."
        ),
    ] = None,
    summary: Annotated[str | None, option("--summary", "KIND", "As given to serve.")] = None,
    partition: PartitionOption = None,
    ontology: OntologyOption = None,
    upstream: UpstreamOption = None,
    state_dir: StateDirOption = None,
    config: ConfigOption = None,
    listing: Annotated[
        bool, typer.Option("--list", help=f"List the first {_LISTED} rewritings.", rich_help_panel=_OUTPUT)
    ] = False,
    full: Annotated[bool, typer.Option("--full", help="Cut no list or filter short.", rich_help_panel=_OUTPUT)] = False,
    dot: Annotated[
        bool, typer.Option("--dot", help="Draw the automaton instead, for Graphviz.", rich_help_panel=_OUTPUT)
    ] = False,
    as_json: JsonOption = False,
) -> None:
    """Show how a filter is rewritten: stored paths, moves, rules, partitions, the filters sent and the time taken.

    Where there is no data, it shows what the rules alone give.

    For the Datalog and SQL of a conjunctive query, give a database as NAMESPACE and the query as FILTER.

    Example: mongoreason explain shop.orders '{email: "ann@example.com"}' --rules shop.rules
    """
    if dot and (listing or as_json):
        raise typer.BadParameter("--dot goes with neither --list nor --json")
    flags = {"rules": rules, "summary": summary, "partition": partition, "ontology": ontology}
    settings = load_settings(config, upstream=upstream, state_dir=state_dir, **flags)
    snapshot = RuleSnapshot(settings)
    database, _, collection = namespace.partition(".")
    if text := filter if _is_conjunctive(filter) else snapshot.labelled(database, collection):
        if dot or listing:
            raise typer.BadParameter("--dot and --list do not apply to a conjunctive query")
        (print_json if as_json else show_conjunctive)(asyncio.run(snapshot.joins.plan(database, text)).describe())
        return
    name, conditions = name_of(namespace, settings), read_filter(filter)
    warn_if_no_rules(snapshot.rules, namespace)
    query = snapshot.rules.for_collection(namespace).prepare(conditions)
    if dot:
        print(draw(query.rewriter.program, query.tree, depth or usual_depth(query), one_line))
        return
    moves = snapshot.rules.moves_for(namespace)
    if no_data or depth:
        explained = explain_by_rules(name, query, moves, depth, "no data was read")
    else:
        explained = explain_with_data(settings, name, conditions, query, moves)
    report = {"namespace": namespace, "filter": conditions, **explained.report}
    if listing:
        report["rewritings"] = list(itertools.islice(rewritings(query, explained.target), None if full else _LISTED))
    if as_json:
        print_json(report)
    else:
        show_explanation(report, full=full)


def _is_conjunctive(text: str) -> bool:
    """DLGP starts a query with a question mark, a label or a directive."""
    text = text.lstrip()
    return text.startswith(("?", "@")) or (text.startswith("[") and ":-" in text)
