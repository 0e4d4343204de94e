"""A find's filter as the first stage of an aggregation, in which `$match` takes neither `$near` nor `$where`."""

from collections.abc import Mapping
from typing import Any, Final

from bson import Code

from rewriting.query.filters import map_branches

Filter = Mapping[str, Any]

DISTANCE: Final = "__mongoreason_distance"
"""The field that a `$geoNear` writes."""

_NEAR: Final = ("$near", "$nearSphere", "$geoNear")
_RADII: Final = ("$maxDistance", "$minDistance")
# `$where` takes a function, a function's body, or statements of which the last gives the verdict.
_WHERE: Final = r"""function (obj, code) {
    if (/^(\s|\/\/.*|\/\*[^]*?\*\/)*function\b/.test(code))
        return !!eval("(" + code.replace(/[\s;]+$/, "") + "\n)").call(obj);
    try { eval("throw 0;" + code); } catch (thrown) {
        if (thrown !== 0) return !!eval("(function () {" + code + "\n})").call(obj);
    }
    return !!(function () { return eval(code); }).call(obj);
}"""


def matching_stage(filter: Filter) -> dict[str, Any]:
    """A `$match`, or for a filter with `$near` a `$geoNear`, which adds the field `DISTANCE`."""
    filter = map_branches(filter, _without_where)
    near, rest = _take_near(filter)
    return {"$match": filter} if near is None else {"$geoNear": near | {"query": rest, "distanceField": DISTANCE}}


def _without_where(filter: dict[str, Any]) -> dict[str, Any]:
    code = filter.get("$where")
    if not isinstance(code, str) or (isinstance(code, Code) and code.scope is not None):
        return filter
    del filter["$where"]
    call = {"$function": {"body": _WHERE, "args": ["$$ROOT", {"$literal": str(code)}], "lang": "js"}}
    return {"$and": [filter, {"$expr": call}]} if "$expr" in filter else filter | {"$expr": call}


def _take_near(filter: Filter) -> tuple[dict[str, Any] | None, Filter]:
    """The options of `$geoNear` for the first `$near`, and the other conditions. MongoDB refuses a second one."""
    for key, value in filter.items():
        if key in ("$and", "$or") and isinstance(value, list) and (key == "$and" or len(value) == 1):
            for number, branch in enumerate(value):
                near, rest = _take_near(branch) if isinstance(branch, Mapping) else (None, branch)
                if near is not None:
                    return near, {**filter, key: [*value[:number], rest, *value[number + 1 :]]}
        elif isinstance(value, Mapping) and not key.startswith("$"):
            for operator in _NEAR:
                if operator in value:
                    others = {name: each for name, each in filter.items() if name != key}
                    return {"key": key, **_near_options(operator, value)}, others
    return None, filter


def _near_options(operator: str, condition: Filter) -> dict[str, Any]:
    point = condition[operator]
    given = dict(condition)
    if isinstance(point, Mapping) and "$geometry" in point:
        given |= point
        point = point["$geometry"]
    elif isinstance(point, list) and len(point) == 3:
        *point, given["$maxDistance"] = point
    radii = {name[1:]: given[name] for name in _RADII if name in given}
    return {"near": point, "spherical": operator == "$nearSphere", **radii}
