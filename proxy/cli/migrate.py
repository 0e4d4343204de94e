"""`mongoreason migrate`."""

from typing import Annotated, Any

import typer
from pymongo.collection import Collection

from proxy.authoring.migration_report import DOING, as_data, show
from proxy.authoring.stored import StoredData, name_of, open_data
from proxy.base.errors import UserError
from proxy.base.settings import load_settings
from proxy.metadata.rule_snapshot import read_rules
from proxy.migrating.migration import Migration, Mode, is_view
from proxy.migrating.originals import Originals
from proxy.migrating.paging import DEFAULT_BATCH, Pace
from proxy.terminal.arguments import PartitionOption
from proxy.terminal.options import ConfigOption, JsonOption, RulesOption, StateDirOption, UpstreamOption
from proxy.terminal.output import print_json
from proxy.terminal.progress import reported_progress
from rewriting import Rules
from rewriting.language.move_syntax import Winner
from rewriting.language.syntax import in_scope
from rewriting.moves.move_set import MoveSet


def _flag(name: str, text: str) -> Any:
    return typer.Option(name, help=text, rich_help_panel="What to do, if not a dry run")


def migrate(
    namespace: Annotated[
        str, typer.Argument(metavar="NAMESPACE", help="DATABASE.COLLECTION, or a pattern such as 'shop.*'.")
    ],
    apply: Annotated[bool, _flag("--apply", "Store each document's current form, and keep its original.")] = False,
    undo: Annotated[bool, _flag("--undo", "Restore the documents that were not written since.")] = False,
    check: Annotated[bool, _flag("--check", "Exit with code 1 if a document is outdated or in conflict.")] = False,
    finish: Annotated[
        bool, _flag("--finish", "Check, then leave just the declared indexes, and delete the originals.")
    ] = False,
    discard: Annotated[bool, _flag("--discard", "Delete the originals, which ends --undo.")] = False,
    resolve: Annotated[
        Winner | None,
        typer.Option(help="In a conflict, keep the old key's value or the new key's. The other is dropped."),
    ] = None,
    to: Annotated[
        int | None, typer.Option(min=1, metavar="N", help="Take the form of version N, not of the newest.")
    ] = None,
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
    flags = {Mode.APPLY: apply, Mode.UNDO: undo, Mode.CHECK: check, Mode.DISCARD: discard, Mode.FINISH: finish}
    mode, *others = [mode for mode, given in flags.items() if given] or [Mode.DRY_RUN]
    if others:
        raise typer.BadParameter("give one of --apply, --undo, --check, --finish and --discard")
    if resolve and mode not in (Mode.APPLY, Mode.DRY_RUN):
        raise typer.BadParameter("--resolve goes with --apply, or with a dry run")
    if to and (not mode.needs_moves or mode is Mode.FINISH):
        raise typer.BadParameter("--to goes with --apply, --check or a dry run")
    settings = load_settings(config, rules=rules, partition=partition, upstream=upstream, state_dir=state_dir)
    in_force = read_rules(settings) if mode.needs_moves else None
    is_glob = "*" in namespace and not name_of(namespace, settings).is_virtual
    if in_force and not (is_glob or in_force.moves_for(namespace)):
        raise UserError(f"no move applies to {namespace}: give --rules, check its headings, and write => for a move")
    in_force = in_force.at_version(to) if in_force and to else in_force
    reports = []
    with open_data(settings) as data:
        migrations = {
            name: Migration(_collections(data, name, mode), _moves(in_force, name, resolve), mode)
            for name in (_matching(data, namespace, in_force) if is_glob else [namespace])
        }
        try:
            for name, migration in migrations.items():
                try:
                    with reported_progress(f"{DOING.get(mode, 'reading')} {name}", migration.size()) as advance:
                        migration.run(Pace(batch_size, rate, advance))
                finally:
                    # Whatever stopped it, the user must know what was changed.
                    if migration.finished or migration.changed:
                        reports.append(as_data(name, migration)) if as_json else show(name, migration)
        finally:
            if reports:
                print_json({"namespace": namespace, "collections": reports} if is_glob else reports[0])
    if mode.is_test and not all(migration.is_complete for migration in migrations.values()):
        raise typer.Exit(1)


def _moves(rules: Rules | None, namespace: str, winner: Winner | None) -> MoveSet | None:
    moves = rules.moves_for(namespace) if rules else None
    return moves.resolving(winner) if moves and winner else moves


def _matching(data: StoredData, glob: str, rules: Rules | None) -> list[str]:
    """The collections that have moves, or without rules those that have originals."""
    names = [name_of(each, data.settings) for each in data.namespaces() if in_scope(each, glob)]
    if rules is None:
        found = [name for name in names if any(Originals(each).count() for each in data.collections(name))]
    else:
        found = [name for name in names if rules.moves_for(str(name)) and not is_view(data.collection(name))]
    if not found:
        raise UserError(f"no collection that matches {glob} has {'moves' if rules else 'originals'}")
    return list(map(str, found))


def _collections(data: StoredData, namespace: str, mode: Mode) -> list[Collection[Any]]:
    name = name_of(namespace, data.settings)
    if collections := data.collections(name):
        return collections
    if mode is Mode.DISCARD and Originals(data.collection(name)).count():
        return [data.collection(name)]
    raise UserError(data.absence(name))
