"""`mongoreason migrate`."""

from typing import Annotated, Any

import typer

from proxy.authoring.findings import effect_as_data, finding_as_data, left_alone, show_findings
from proxy.authoring.stored import name_of, open_data
from proxy.base.errors import UserError
from proxy.base.settings import load_settings
from proxy.metadata.rule_snapshot import read_rules
from proxy.migrating.migration import Migration, Mode
from proxy.migrating.originals import Originals
from proxy.migrating.paging import DEFAULT_BATCH, Pace
from proxy.terminal.arguments import NamespaceArgument, PartitionOption
from proxy.terminal.options import ConfigOption, JsonOption, RulesOption, StateDirOption, UpstreamOption
from proxy.terminal.output import Part, counted, flattened, line_of, print_json, say, table
from proxy.terminal.progress import progress_bar

_DOING = {Mode.APPLY: "migrating", Mode.UNDO: "restoring"}


def _flag(name: str, text: str) -> Any:
    return typer.Option(name, help=text, rich_help_panel="What to do, if not a dry run")


def migrate(
    namespace: NamespaceArgument,
    apply: Annotated[bool, _flag("--apply", "Store each document's current form, and keep its original.")] = False,
    undo: Annotated[bool, _flag("--undo", "Restore the documents that were not written since.")] = False,
    check: Annotated[bool, _flag("--check", "Exit with code 1 unless every document is current.")] = False,
    discard: Annotated[bool, _flag("--discard", "Delete the originals, which ends --undo.")] = False,
    batch_size: Annotated[
        int, typer.Option(min=1, max=10_000, metavar="N", help="Documents at a time.")
    ] = DEFAULT_BATCH,
    rate: Annotated[
        float | None, typer.Option(min=0.01, metavar="N", help="Change at most N documents a second.")
    ] = None,
    rules: RulesOption = None,
    partition: PartitionOption = None,
    upstream: UpstreamOption = None,
    state_dir: StateDirOption = None,
    config: ConfigOption = None,
    as_json: JsonOption = False,
) -> None:
    """Report what making every document current would do, or do it. Without a flag, nothing is written.

    It is safe beside live writers. If it is stopped or killed, run it again.

    Example: mongoreason migrate shop.orders --rules shop.rules --apply
    """
    flags = {Mode.APPLY: apply, Mode.UNDO: undo, Mode.CHECK: check, Mode.DISCARD: discard}
    mode, *others = [mode for mode, given in flags.items() if given] or [Mode.DRY_RUN]
    if others:
        raise typer.BadParameter("give one of --apply, --undo, --check and --discard")
    settings = load_settings(config, rules=rules, partition=partition, upstream=upstream, state_dir=state_dir)
    name, moves = name_of(namespace, settings), None
    if mode.needs_moves and not (moves := read_rules(settings).moves_for(namespace)):
        raise UserError(f"no move applies to {namespace}: give --rules, check its headings, and write => for a move")
    with open_data(settings) as data:
        collections = data.collections(name)
        if not collections and mode is Mode.DISCARD and Originals(data.collection(name)).count():
            collections = [data.collection(name)]
        elif not collections:
            raise UserError(data.absence(name))
        migration = Migration(collections, moves, mode)
        try:
            with progress_bar(f"{_DOING.get(mode, 'reading')} {namespace}", migration.size()) as advance:
                migration.run(Pace(batch_size, rate, advance))
        finally:
            # Whatever stopped it, the user must know what was changed.
            if migration.finished or migration.changed:
                print_json(_as_data(namespace, migration)) if as_json else _show(namespace, migration)
    if mode is Mode.CHECK and migration.survey.outdated:
        raise typer.Exit(1)


def _as_data(namespace: str, migration: Migration) -> dict[str, Any]:
    survey, undone = migration.survey, migration.undone
    report: dict[str, Any] = {"namespace": namespace, "mode": migration.mode.value, "finished": migration.finished}
    if migration.mode is Mode.UNDO:
        since = {
            "writtenSince": finding_as_data(undone.written_since),
            "deletedSince": finding_as_data(undone.deleted_since),
        }
        report |= {"restored": undone.restored, **since}
    elif migration.mode is Mode.DISCARD:
        report["discarded"] = migration.discarded
    else:
        report |= {
            "documents": survey.documents,
            "outdated": finding_as_data(survey.outdated),
            "migrated": migration.changed,
        }
        report["moves"] = [
            {"at": str(move.position), "move": move.text, **effect_as_data(effect)}
            for move, effect in survey.effects.items()
        ]
    refused = [
        {"reason": reason, **finding_as_data(finding)} for reason, finding in migration.refused.items() if finding
    ]
    return report | {"refused": refused, "originals": migration.originals}


def _show(namespace: str, migration: Migration) -> None:
    say((namespace, "bold"), ": ", "" if migration.finished else "stopped early; ", _summary(migration))
    say()
    effects = migration.survey.effects
    if effects:
        rows: list[list[Part]] = [[("fires on", "dim"), "", ""]]
        rows += [
            [f"{each.fires:,}", (line_of(move.position), "dim"), flattened(move.text)] for move, each in effects.items()
        ]
        table(rows, right=[0])
        say()
    left = left_alone(effects)
    left |= {"written since": migration.undone.written_since, "deleted since": migration.undone.deleted_since}
    show_findings("Left alone", left)
    show_findings("Refused" if migration.mode in _DOING else "MongoDB would refuse", migration.refused)
    if migration.mode is Mode.CHECK:
        show_findings("Not current", {"in an older form": migration.survey.outdated})
    if advice := _advice(migration):
        say((advice, "dim"))


def _summary(migration: Migration) -> str:
    survey = migration.survey
    of_all = f"of {counted(survey.documents, 'document')}"
    match migration.mode:
        case Mode.APPLY:
            return f"migrated {migration.changed:,} {of_all}"
        case Mode.UNDO:
            return f"restored {counted(migration.changed, 'document')}"
        case Mode.DISCARD:
            return f"discarded {counted(migration.discarded, 'original')}"
    if not survey.outdated:
        return f"every document is current ({survey.documents:,} in all)"
    return f"{survey.outdated.count:,} {of_all} {'not current' if migration.mode is Mode.CHECK else 'would change'}"


def _advice(migration: Migration) -> str:
    if not migration.finished:
        return "Nothing is lost. Run it again to go on."
    if migration.mode is Mode.DRY_RUN and migration.survey.outdated:
        return "Nothing was changed. Add --apply to migrate."
    kept = [f"{counted(count, 'original')} in {where}" for where, count in migration.originals.items()]
    uses = "--undo restores them, and --discard" if migration.mode is not Mode.UNDO else "--discard"
    return f"Kept: {', '.join(kept)}. {uses} deletes them." if kept else ""
