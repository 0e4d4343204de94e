"""What is done for uniqueness before a command's statements are sent, as far as their own constants tell."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

from proxy.base.errors import CommandError
from proxy.mongo import raw
from proxy.writes.commands import with_pauses
from proxy.writes.statements import WriteFailed, WriteStatement
from proxy.writes.steps import WriteSteps
from proxy.writes.unique import outdated
from proxy.writes.unique.claims import Claim, claim_of
from proxy.writes.unique.holders import Holders
from proxy.writes.unique.keys import UniqueKeyCache, UniqueKeys
from rewriting import Rules
from rewriting.base.errors import InvalidQuery
from rewriting.query.prediction import Marker, Prediction
from rewriting.query.update import FieldChange, parse_update, upsert_seed


class Prepared(NamedTuple):
    statements: list[WriteStatement]
    """With each unique key in its current form."""
    dependent: dict[int, Holders]
    """By their index, those whose keys depend on the documents that they select."""


async def prepare(
    cache: UniqueKeyCache,
    steps: WriteSteps,
    rules: Rules,
    statements: Sequence[WriteStatement],
    reasoning: Iterable[int],
) -> Prepared:
    """Makes current the outdated holders of the keys that the statements at these indexes set."""
    prepared, by_namespace = Prepared(list(statements), {}), dict[str, list[WriteStatement]]()
    for statement in map(statements.__getitem__, reasoning):
        if not statement.removes:
            by_namespace.setdefault(statement.namespace, []).append(statement)
    for own in by_namespace.values():
        if keys := await cache.get(steps.reader(own[0]), rules, own[0].collection):
            try:
                await _prepare(Holders(steps, own[0], keys), own, prepared)
            except WriteFailed as failure:
                raise CommandError.from_reply(failure.error) from None
    return prepared


async def _prepare(holders: Holders, statements: Sequence[WriteStatement], prepared: Prepared) -> None:
    whole = [
        each for each in statements if each.is_replacement or (each.kind == "insert" and isinstance(each.change, dict))
    ]
    given = [each.encoded_change for each in whole]
    stored, claims = await claims_of_documents(holders, given)
    for statement, before, after in zip(whole, given, stored, strict=True):
        if after != before:
            prepared.statements[statement.index] = statement.with_change(raw.wrap(after))
    has_holders: dict[str, bool] = {}
    async for statement in with_pauses(
        each for each in statements if each.kind != "insert" and not each.is_replacement
    ):
        own = _claims_of_update(statement, holders.keys)
        for claim in own or ():
            if not claim.is_exact:
                if (question := repr((id(claim.key), claim.values))) not in has_holders:
                    has_holders[question] = bool(await holders.outdated(claim, limit=1))
                own = None if has_holders[question] else own
        if own is None:
            prepared.dependent[statement.index] = holders
        else:
            claims += (claim for claim in own if claim.is_exact)
    await holders.make_current(claims)


async def claims_of_documents(holders: Holders, documents: Sequence[bytes]) -> tuple[list[bytes], list[Claim]]:
    """Whole documents as they are to be stored, and their claims."""
    stored, claims, keys = list(documents), list[Claim](), holders.keys
    doubtful = []
    async for number, document in with_pauses(enumerate(map(raw.decode, documents))):
        if outdated.may_be_outdated(document, keys.moves):
            doubtful.append(number)
        else:
            claims += claims_of(keys, document)
    for number, current in zip(doubtful, await holders.with_current_keys([stored[n] for n in doubtful]), strict=True):
        stored[number] = current
        claims += claims_of(keys, raw.decode(current))
    return stored, claims


def claims_of(keys: UniqueKeys, document: Any) -> list[Claim]:
    return [claim for key in keys.keys if (claim := claim_of(key, document))]


def _claims_of_update(statement: WriteStatement, keys: UniqueKeys) -> list[Claim] | None:
    """None if the update may leave a key in an old form, which only the document that it is applied to can tell."""
    try:
        changes = parse_update(statement.change)
    except InvalidQuery:
        return None
    claims = []
    if statement.is_upsert:
        inserted = Prediction({}, [*upsert_seed(statement.filter), *changes]).document
        if outdated.may_be_outdated(inserted, keys.moves):
            return None
        claims += claims_of(keys, inserted)
    for key in keys.keys:
        own = [change for change in changes if not change.only_on_insert and touches_any(change, key.inputs)]
        if any(outdated.may_give_work(change, key.moves) for change in own):
            return None
        if any(outdated.may_lift_a_conflict(change, key.moves) for change in own):
            claims.append(Claim(key, {}))
        elif own and (claim := claim_of(key, Prediction(Marker.UNKNOWN, own).document)):
            claims.append(claim)
    return claims


def touches_any(change: FieldChange, paths: Iterable[tuple[str, ...]]) -> bool:
    return any(outdated.touches(change, path) for path in paths)
