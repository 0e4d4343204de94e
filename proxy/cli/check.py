"""`mongoreason check`."""

from dataclasses import asdict, replace
from itertools import groupby
from pathlib import Path
from typing import Annotated, Any

import typer

from proxy.authoring.checking.recursion import keys_needing_summary, scan_warning
from proxy.authoring.checking.renames import likely_renames
from proxy.authoring.checking.report import CheckReport, check_files, kind_of
from proxy.authoring.checking.versions import way_back_text
from proxy.authoring.findings import effect_as_data, finding_as_data, left_alone, show_findings
from proxy.authoring.stored import open_data
from proxy.base.settings import load_settings
from proxy.migrating.survey import MoveEffect
from proxy.terminal.arguments import OntologyOption
from proxy.terminal.options import ConfigOption, JsonOption, RulesOption, StateDirOption, option
from proxy.terminal.output import Part, counted, flattened, line_of, print_json, say, table
from proxy.terminal.write_shell import shortened
from rewriting.base.errors import Problem
from rewriting.language.move_syntax import Move
from rewriting.moves.versions.round_trips import CHANGED, STAYS

_MOST_SUGGESTIONS = 10
_LONGEST_VALUE = 40
_FATES = {CHANGED: "comes back changed", STAYS: "cannot go back"}


def check(
    files: Annotated[
        list[Path] | None,
        typer.Argument(metavar="[FILE]...", help="Rule files, and ontologies named *.dlgp. Default: those configured."),
    ] = None,
    rules: RulesOption = None,
    ontology: OntologyOption = None,
    upstream: Annotated[
        str | None, option("--upstream", "URI", "Also try the rules and moves on the data in this MongoDB.")
    ] = None,
    embedded: Annotated[bool, typer.Option("--embedded", help="The same, for the embedded mongod's data.")] = False,
    strict: Annotated[bool, typer.Option("--strict", help="Exit with code 1 on a warning too.")] = False,
    state_dir: StateDirOption = None,
    config: ConfigOption = None,
    as_json: JsonOption = False,
) -> None:
    """Read rules, and report every error, each rule's kind, recursion and termination.

    Files are checked together, as `serve` would load them. The exit code is 1 if there is an error.

    Example: mongoreason check shop.rules
    """
    if embedded and upstream:
        raise typer.BadParameter("give --upstream or --embedded, not both")
    settings = load_settings(config, rules=rules, ontology=ontology, upstream=upstream, state_dir=state_dir)
    if files:
        # Files named as arguments replace those of the configuration, and add to those of `--rules`.
        settings = replace(settings, rules=(*files, *(rules or ())), ontology=tuple(ontology or ()))
    if not settings.rules and not settings.ontology:
        raise typer.BadParameter("name a file to check")
    report = check_files(settings)
    if (embedded or settings.upstream) and report.statements and not report.errors:
        with open_data(replace(settings, upstream=None) if embedded else settings) as data:
            report.try_on(data)
            report.check_constraints(data.settings)
    else:
        report.check_constraints(None)
    if as_json:
        print_json(_as_data(report))
    else:
        _show(report)
    if report.errors or (strict and report.warnings):
        raise typer.Exit(1)


def _as_data(report: CheckReport) -> dict[str, Any]:
    recursive = report.rules.recursive
    return {
        "ok": not report.errors,
        "errors": list(map(_problem_as_data, report.errors)),
        "warnings": list(map(_problem_as_data, report.warnings)),
        "checkedAgainstData": report.saw_data,
        "rules": [
            {
                "file": each.position.source,
                "line": each.position.line,
                "collections": each.scope,
                "rule": each.text,
                "kind": kind_of(each),
                "recursive": each in recursive,
                **(effect_as_data(report.effects[each]) if isinstance(each, Move) and each in report.effects else {}),
            }
            for each in report.statements
        ],
        "newestVersion": report.rules.newest_version,
        "waysBack": [
            {
                "file": move.position.source,
                "line": move.position.line,
                "version": move.version,
                "wayBack": way_back_text(way),
                **{
                    what: finding_as_data(lost.documents) | {"values": lost.values}
                    for what, lost in report.lost.get(move, {}).items()
                },
            }
            for move, way in report.rules.ways_back().items()
        ],
        "suggestedMoves": [
            {"file": rule.position.source, "line": rule.position.line, "move": move}
            for rule, move in likely_renames(report.rules)
        ],
        "scans": [
            {"namespace": name, "key": key, "uses": uses, "file": move.position.source, "line": move.position.line}
            for name, key, move, uses in report.scans
        ],
        "keysNeedingSummary": keys_needing_summary(report.rules),
        "ontologies": [{"file": file, **asdict(each)} for file, each in report.ontologies.items()],
    }


def _problem_as_data(problem: Problem | str) -> dict[str, Any]:
    if isinstance(problem, str):
        return {"message": problem}
    at = problem.position
    return {"file": at.source, "line": at.line, "column": at.column, "message": problem.message, "hint": problem.hint}


def _show(report: CheckReport) -> None:
    if report.errors:
        for warning in report.joins.warnings if report.joins else ():
            _show_problem(warning, "warning", "bold yellow")
        for error in report.errors:
            _show_problem(error, "error", "bold red")
        say((counted(len(report.errors), "error"), "bold red"), error=True)
        return
    _show_rules(report)
    show_findings("Left alone", left_alone(report.effects))
    _show_scans(report)
    _show_ways_back(report)
    if renames := list(likely_renames(report.rules)):
        say('-> means "also". If older documents have the first key instead of the second, and an application should')
        say("see and update them as if they had been migrated, write a move:")
        table([(line_of(rule.position), "dim"), (move, "cyan")] for rule, move in renames[:_MOST_SUGGESTIONS])
        if len(renames) > _MOST_SUGGESTIONS:
            say((f"  ... and {len(renames) - _MOST_SUGGESTIONS:,} more (--json)", "dim"))
        say()
    for file, ontology in report.ontologies.items():
        say((file, "bold"))
        say("\n".join(f"  {line}" for line in str(ontology).splitlines()), "\n")
    for warning in report.warnings:
        _show_problem(warning, "warning", "bold yellow")
    if report.statements or not report.ontologies:
        _show_verdict(report)


def _show_rules(report: CheckReport) -> None:
    recursive = report.rules.recursive
    for (source, scope), statements in groupby(report.statements, lambda each: (each.position.source, each.scope)):
        say((source, "bold"), "  ", ("every collection" if scope == "*" else f"[{scope}]", "cyan"))
        rows: list[list[Part]] = [
            [
                (str(each.position.line), "dim"),
                kind_of(each) + (", recursive" if each in recursive else ""),
                flattened(each.text),
                (_effect(report.effects.get(each)) if isinstance(each, Move) else "", "green"),
            ]
            for each in statements
        ]
        table(rows, right=[0])
        say()


def _show_scans(report: CheckReport) -> None:
    if report.scans:
        say(("Indexed keys on which these reads may scan the older documents, until they are migrated", "bold"))
        table(
            [(line_of(move.position), "dim"), name, (key, "cyan"), ", ".join(uses)]
            for name, key, move, uses in report.scans
        )
        say()


def _show_ways_back(report: CheckReport) -> None:
    if ways := report.rules.ways_back():
        say(("Ways back", "bold"))
        table(
            [(line_of(move.position), "dim"), f"to version {move.version - 1}", flattened(way_back_text(way))]
            for move, way in ways.items()
        )
        say()
    rows: list[list[Part]] = [
        [
            f"{lost.documents.count:,}",
            f"{line_of(move.position)} {_FATES[what]}",
            ("; ".join(dict.fromkeys(_listed(values) for values in lost.values)), "cyan"),
        ]
        for move in ways
        for what, lost in report.lost.get(move, {}).items()
    ]
    if rows:
        say(("Values that do not survive the round trip", "bold"))
        table(rows, right=[0])
        say()


def _listed(values: list[Any]) -> str:
    return ", ".join(shortened(value, _LONGEST_VALUE) for value in values[:3]) + ", ..." * (len(values) > 3)


def _effect(effect: MoveEffect | None) -> str:
    if effect is None:
        return ""
    left = effect.conflicts.count + effect.failures.count
    return f"fires on {counted(effect.fires, 'document')}" + (f", leaves {left:,} alone" if left else "")


def _show_problem(problem: Problem | str, severity: str, style: str) -> None:
    if isinstance(problem, str):
        say((f"{severity}: ", style), problem, "\n", error=True)
    else:
        details = str(problem).removeprefix(f"{problem.position}: ")
        say((f"{problem.position}: ", "bold"), (f"{severity}: ", style), details, "\n", error=True)


def _show_verdict(report: CheckReport) -> None:
    rules = report.rules
    if warning := scan_warning(rules):
        say(warning, "\n")
    amounts = [counted(len(rules.rules), "rule"), f"{len(rules.recursive) or 'none'} recursive"]
    amounts += [counted(len(rules.moves), "move")] if rules.moves else []
    amounts += [counted(len(rules.mappings), "mapping")] if rules.mappings else []
    amounts += [counted(len(report.warnings), "warning")] if report.saw_data or report.warnings else []
    say(("ok: ", "bold green"), ", ".join(amounts), ". Every query terminates.")
