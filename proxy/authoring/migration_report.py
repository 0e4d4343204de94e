"""What `mongoreason migrate` prints about one name."""

from typing import Any, Final

from proxy.authoring.findings import effect_as_data, finding_as_data, left_alone, show_findings
from proxy.migrating.migration import Migration, Mode
from proxy.terminal.output import Part, counted, flattened, line_of, say, table

DOING: Final = {Mode.APPLY: "migrating", Mode.UNDO: "restoring"}


def as_data(namespace: str, migration: Migration) -> dict[str, Any]:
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
    if migration.mode is Mode.FINISH:
        report |= {"ended": migration.finished and migration.is_complete, "droppedIndexes": migration.dropped_indexes}
        report["discarded"] = migration.discarded
    refused = [
        {"reason": reason, **finding_as_data(finding)} for reason, finding in migration.refused.items() if finding
    ]
    return report | {"refused": refused, "originals": migration.originals}


def show(namespace: str, migration: Migration) -> None:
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
    show_findings("Refused" if migration.mode in DOING else "MongoDB would refuse", migration.refused)
    if migration.mode.is_test:
        show_findings("Not current", {"in an older form": migration.survey.outdated})
    for name in migration.unguarded:
        say(f"The unique index {name} was on an old key. None was declared on the new one, so that is unique no more.")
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
    if migration.mode is Mode.FINISH and migration.is_complete:
        dropped = counted(len(migration.dropped_indexes), "index", "indexes")
        return f"ended the migration: dropped {dropped}, and discarded {counted(migration.discarded, 'original')}"
    if not survey.outdated and survey.in_conflict:
        return f"{survey.in_conflict:,} {of_all} in conflict"
    if not survey.outdated:
        return f"every document is current ({survey.documents:,} in all)"
    return f"{survey.outdated.count:,} {of_all} {'not current' if migration.mode.is_test else 'would change'}"


def _advice(migration: Migration) -> str:
    if not migration.finished:
        return "Nothing is lost. Run it again to go on."
    if migration.mode is Mode.FINISH and migration.is_complete:
        return "The moves of this collection can go now. Until they do, its queries on moved keys use no index."
    if migration.mode in (Mode.DRY_RUN, Mode.FINISH) and migration.survey.outdated:
        return f"Nothing was changed. {'Run it with' if migration.mode.is_test else 'Add'} --apply to migrate."
    if migration.mode.is_test and migration.survey.in_conflict:
        return "Mend the conflicts by hand, or run it with --apply --resolve old, or new, to say which value wins."
    kept = [f"{counted(count, 'original')} in {where}" for where, count in migration.originals.items()]
    uses = "--undo restores them, and --discard" if migration.mode is not Mode.UNDO else "--discard"
    return f"Kept: {', '.join(kept)}. {uses} deletes them." if kept else ""
