"""Many statements on one document each under `--store`, in few commands."""

from collections.abc import Sequence
from itertools import takewhile

from proxy.mongo import raw
from proxy.writes import guards
from proxy.writes.selection import WriteSelection, chunks, plain_value
from proxy.writes.statements import WriteFailed, WriteOutcome
from proxy.writes.steps import OutgoingStatement, as_statement_error
from proxy.writes.storing.rewrites import DocumentRewriter
from proxy.writes.storing.strategies.single import write_document
from proxy.writes.storing.swaps import Rewrite, swap
from proxy.writes.strategies.batches import MOST_STATEMENTS, owners_of
from proxy.writes.strategies.stored_copies import read_stored

_Planned = Rewrite | OutgoingStatement | None


async def write_together(
    rewriter: DocumentRewriter, selections: Sequence[WriteSelection], *, ordered: bool
) -> list[WriteOutcome] | None:
    """For `independent` statements. None if one read does not tell which document is whose."""
    try:
        if (owners := await owners_of(selections)) is None:
            return None
        first, keys = selections[0], [tuple(each.filter.values()) for each in selections]
        stored = await read_stored(first, [owners[key] for key in keys if key in owners])
    except WriteFailed:
        if selections[0].steps.in_transaction:
            raise
        return None
    seen = raw.decode_all(await rewriter.forms.as_seen(stored))
    by_key = {
        tuple(plain_value(each, path) for path in first.filter): own for each, own in zip(seen, stored, strict=True)
    }
    # A statement whose document has changed since the first read, or that has nothing to write, goes by itself.
    ready = [at for at, key in enumerate(keys) if key in by_key or (key not in owners and selections[at].is_upsert)]
    found = await rewrites_or_none(rewriter, [(selections[at], by_key.get(keys[at])) for at in ready])
    rewrites = dict(zip(ready, found, strict=True))
    return await in_batches(rewriter, selections, list(map(rewrites.get, range(len(keys)))), ordered=ordered, last=True)


async def rewrites_or_none(
    rewriter: DocumentRewriter, work: Sequence[tuple[WriteSelection, bytes | None]]
) -> Sequence[Rewrite | None]:
    """If one fails, all are left to be written singly, and the error comes again in its turn."""
    try:
        with as_statement_error():
            rewrites = await rewriter.rewrites(work)
            await rewriter.make_room(rewrites)
    except WriteFailed:
        return [None] * len(work)
    return [each if each.is_counted_right else None for each in rewrites]


async def in_batches(
    rewriter: DocumentRewriter,
    selections: Sequence[WriteSelection],
    rewrites: Sequence[_Planned],
    *,
    ordered: bool,
    last: bool,
) -> list[WriteOutcome]:
    """An outcome for each statement that ran. One with no rewrite, or whose guard fails, is written by itself."""
    steps, outcomes = selections[0].steps, list[WriteOutcome]()
    statements = [
        swap(each, rewriter.forms, in_a_batch=True) if isinstance(each, Rewrite) else each for each in rewrites
    ]
    while (start := len(outcomes)) < len(selections) and not (ordered and outcomes and outcomes[-1].error):
        if not (run := list(filter(None, takewhile(bool, statements[start:])))):
            outcomes.append(await _singly(rewriter, selections[start]))
            continue
        batch = next(chunks(run, MOST_STATEMENTS, lambda each: len(each.encoded)))
        sent = await steps.send(batch, ordered=ordered, last=last and start + len(batch) == len(selections))
        for selection, rewrite, outcome in zip(selections[start:], rewrites[start:], sent, strict=False):
            collided = selection.is_upsert and guards.failed_to_insert(outcome.error)
            if (collided or guards.asks_for_retry(outcome.error)) and not steps.in_transaction:
                outcome = outcome.plus(await _singly(rewriter, selection))
            elif isinstance(rewrite, Rewrite) and not outcome.error:
                rewriter.note_written(rewrite.change)
            outcomes.append(outcome)
    return outcomes


async def _singly(rewriter: DocumentRewriter, selection: WriteSelection) -> WriteOutcome:
    try:
        return await write_document(rewriter, selection)
    except WriteFailed as failure:
        return WriteOutcome(error=failure.error)
