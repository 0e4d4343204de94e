"""`$graphLookup` into a collection with moves. It takes no pipeline, so where it follows a moved key, the links of all
documents are read once and an expression does the search."""

from collections.abc import Mapping
from typing import Any, Final

from rewriting.base.errors import InvalidQuery
from rewriting.language.move_syntax import Path
from rewriting.logic import kinds
from rewriting.moves import firing
from rewriting.moves.expressions import Expression, at, bound, either, flattened, is_missing, of_kind, values_along
from rewriting.moves.move_set import Stage
from rewriting.moves.reads.lookups import Read, compared_values, path_of
from rewriting.moves.reads.pushdown import push_down
from rewriting.moves.reads.stored import StoredCollection

_LINKS: Final = "__mongoreason_links"
_OPTIONS: Final = frozenset(
    {"from", "startWith", "connectFromField", "connectToField", "as", "maxDepth", "depthField"}
    | {"restrictSearchWithMatch"}
)


def over(stored: StoredCollection, options: Mapping[str, Any], read: Read) -> list[Stage]:
    restriction, target = options.get("restrictSearchWithMatch", {}), options.get("as")
    fields = [options.get(name) for name in ("connectFromField", "connectToField")]
    if not (_OPTIONS.issuperset(options) and "startWith" in options and isinstance(restriction, Mapping)):
        return [{"$graphLookup": options}]  # For MongoDB to find fault with.
    if not all(isinstance(each, str) for each in (target, *fields, options.get("depthField", ""))):
        return [{"$graphLookup": options}]
    found = push_down(restriction, stored.moves)
    keys = [*fields, *([options["depthField"]] if "depthField" in options else [])]
    if not (stored.view or found.recheck or any(stored.moves.affect(str(key)) for key in keys)):
        each = ({"input": f"${target}", "as": "it", "in": firing.applied(move, "$$it")} for move in stored.moves.moves)
        native = {"$graphLookup": {**options, "restrictSearchWithMatch": found.stored}}
        return [native, *({"$set": {target: {"$map": mapping}}} for mapping in each)]
    source, to = (path_of(options, name, "$graphLookup") for name in ("connectFromField", "connectToField"))
    link = {"$project": {"to": _reached_by(to), "from": flattened(values_along("$$ROOT", source))}}
    place = {"$indexOfArray": ["$$found._id", "$_id"]}
    depth = [{"$set": {options["depthField"]: {"$arrayElemAt": ["$$found.depth", place]}}}] if keys[2:] else []
    by_id = {} if stored.view else {"localField": f"{_LINKS}._id", "foreignField": "_id"}
    documents = [*read([]), {"$match": {"$expr": {"$gte": [place, 0]}}}, *depth]
    return [
        {"$lookup": {"from": stored.name, "pipeline": read([{"$match": restriction}, link]), "as": _LINKS}},
        {"$set": {_LINKS: _search(options)}},
        {
            "$lookup": {
                "from": stored.name,
                **by_id,
                "let": {"found": f"${_LINKS}"},
                "pipeline": documents,
                "as": target,
            }
        },
        {"$unset": _LINKS},
    ]


def _reached_by(path: Path) -> Expression:
    """The values that lead to a document. Null does if it has the path in one array element and lacks it in another."""

    def lacks(depth: int) -> Expression:
        without = {"$and": [of_kind("$$this", kinds.OBJECT), is_missing(at("$$this", path[depth : depth + 1]))]}
        nodes = values_along("$$ROOT", path[:depth])
        is_scalar = {"$not": [of_kind("$$this", kinds.OBJECT | kinds.ARRAY)]}
        tests = ({"input": nodes, "in": is_scalar}, {"input": flattened(nodes), "in": without})
        return {"$or": [{"$anyElementTrue": [{"$map": each}]} for each in tests]}

    partly = {"$and": [{"$ne": ["$$values", []]}, {"$or": list(map(lacks, range(1, len(path))))}]}
    return bound({"values": compared_values(path)}, {"$concatArrays": ["$$values", either(partly, [None], [])]})


def _search(options: Mapping[str, Any]) -> Expression:
    """Breadth first. Gives `{_id, depth}` for each document that is reached."""
    rounds: Expression = {"$size": f"${_LINKS}"}
    if "maxDepth" in options:
        deepest = options["maxDepth"]
        if isinstance(deepest, bool) or not isinstance(deepest, int | float) or deepest < 0 or deepest % 1:
            raise InvalidQuery("the maxDepth of $graphLookup must be a whole number that is not negative")
        rounds = {"$min": [rounds, min(int(deepest) + 1, 2**31 - 1)]}
    start = either({"$isArray": ["$$start"]}, "$$start", either(is_missing("$$start"), [], ["$$start"]))
    is_reached = {"$ne": [{"$setIntersection": ["$$link.to", "$$value.next"]}, []]}

    def links(condition: Expression) -> Expression:
        return {"$filter": {"input": "$$value.left", "as": "link", "cond": condition}}

    deeper = {"$map": {"input": "$$reached", "as": "link", "in": {"_id": "$$link._id", "depth": {"$toLong": "$$this"}}}}
    step = {
        "next": {"$setUnion": [flattened("$$reached.from")]},
        "left": links({"$not": [is_reached]}),
        "found": {"$concatArrays": ["$$value.found", deeper]},
    }
    search = {
        "input": {"$range": [0, rounds]},
        "initialValue": {"next": bound({"start": options["startWith"]}, start), "left": f"${_LINKS}", "found": []},
        "in": either({"$eq": ["$$value.next", []]}, "$$value", bound({"reached": links(is_reached)}, step)),
    }
    return bound({"search": {"$reduce": search}}, "$$search.found")
