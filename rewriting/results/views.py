"""A view in a stage that joins it. To be read under its collection's rules, it is replaced by its definition."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, Final, NamedTuple

from rewriting.base.errors import Unsupported
from rewriting.query.pipelines import makes_own_documents, other_namespaces

_JOIN_KEYS: Final = ("foreignField", "connectFromField", "connectToField")


class View(NamedTuple):
    collection: str
    stages: Sequence[Mapping[str, Any]]

    def fits_in(self, name: str, options: Mapping[str, Any]) -> bool:
        """MongoDB tests a `foreignField` before the stage's pipeline, so a view there may only filter."""
        return name == "$lookup" and ("foreignField" not in options or all("$match" in each for each in self.stages))

    def put_in(self, options: Mapping[str, Any], field: str) -> dict[str, Any]:
        """`{from: "open"}` becomes `{from: "orders", pipeline: [{$match: {state: "open"}}]}`."""
        return {**options, field: self.collection, "pipeline": [*self.stages, *options.get("pipeline", [])]}


def view_in(options: Mapping[str, Any], field: str, views: Mapping[str, View]) -> View | None:
    """The view whose documents a stage reads. `field` is the option that names it."""
    name, stages = options.get(field), options.get("pipeline", [])
    is_read = isinstance(name, str) and isinstance(stages, list) and not makes_own_documents(stages)
    return views.get(options[field]) if is_read else None


def united_namespaces(stages: Sequence[Mapping[str, Any]], database: str, views: Mapping[str, View]) -> Iterator[str]:
    """What each `$unionWith` reads, at any depth and in the views too."""
    for pipeline in (stages, *(view.stages for view in views.values())):
        for stage, its_database, name in other_namespaces(pipeline, database):
            if stage == "$unionWith":
                yield f"{its_database}.{views[name].collection if name in views else name}"


def stages_after_view(options: Mapping[str, Any]) -> list[Mapping[str, Any]]:
    """Stages that read the same keys of the view as a `$lookup` or a `$graphLookup` with these options does."""
    keys = {options[name]: None for name in _JOIN_KEYS if isinstance(options.get(name), str)}
    return [{"$match": keys}, {"$match": options.get("restrictSearchWithMatch", {})}, *options.get("pipeline", [])]


def cannot_join(name: str, options: Mapping[str, Any]) -> Unsupported:
    return Unsupported(
        f"the stage {name} cannot join by a key and infer keys in the view {options['from']!r}: "
        "use a $lookup with let and pipeline, or name the view's collection"
    )
