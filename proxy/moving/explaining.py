"""What `explain` and `why` say of moves."""

from collections.abc import Iterable, Mapping
from typing import Any

from proxy.mongo import raw
from proxy.mongo.operation import Command
from proxy.moving.translation import FILTER_FIELDS
from rewriting.language.move_syntax import Move


def describe_move(move: Move) -> dict[str, str]:
    return {"rule": move.text, "at": str(move.position), "collections": move.scope}


def explained(reply: bytes, moves: Iterable[Move], sent: Command, *, is_aggregate: bool) -> bytes:
    """MongoDB's reply, with the moves and what was sent in its `reasoning`."""
    elements = {element.name: element for element in raw.elements(reply)}
    if b"stages" in elements and not is_aggregate:
        # Tools look for a find's plan at the top, where MongoDB puts it unless there are stages.
        first = next(raw.elements(next(raw.elements(elements[b"stages"].payload)).payload))
        if first.name in (b"$cursor", b"$geoNearCursor"):
            elements |= {each.name: each for each in raw.elements(first.payload)}
    name, collection = next(iter(sent.items()))
    filters = [{"collection": collection, "filter": each} for each in _filters(name, sent)]
    reasoning: Mapping[str, Any] = {"rules": [], "treeQueries": 1, "partitions": {"read": [], "skipped": []}}
    if inferred := elements.pop(b"reasoning", None):
        reasoning = inferred.value
    plan = "moves" if reasoning.get("plan", "plain") == "plain" else reasoning["plan"]
    own = {"plan": plan, "moves": list(map(describe_move, moves)), "filters": filters}
    return raw.extended(raw.enclose(*map(bytes, elements.values())), {"reasoning": {**reasoning, **own}})


def _filters(name: str, sent: Command) -> list[Any]:
    if name != "aggregate":
        return [sent.get(FILTER_FIELDS[name], {})]
    unions = (stage["$unionWith"] for stage in sent["pipeline"] if isinstance(stage.get("$unionWith"), Mapping))
    pipelines = [sent["pipeline"], *(each.get("pipeline", []) for each in unions if each.get("coll") == sent[name])]
    return [each[0].get("$match", {}) if each else {} for each in pipelines]
