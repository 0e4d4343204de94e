"""What `find` asks for, as MongoDB commands."""

from dataclasses import dataclass, field
from typing import Any

Document = dict[str, Any]


@dataclass(frozen=True, slots=True)
class FindRequest:
    """The parts apply in the order of these fields."""

    collection: str
    filter: Document
    pipeline: list[Document] = field(default_factory=list)
    sort: Document = field(default_factory=dict)
    skip: int = 0
    limit: int = 0
    projection: Document = field(default_factory=dict)
    flag: Document = field(default_factory=lambda: {"reasoning": True})

    def command(self) -> Document:
        if self.pipeline:
            return self.aggregation()
        options = {"sort": self.sort, "skip": self.skip, "limit": self.limit, "projection": self.projection}
        return {"find": self.collection, "filter": self.filter, **_given(options), "comment": self.flag}

    def aggregation(self, *last: Document) -> Document:
        options = {"$sort": self.sort, "$skip": self.skip, "$limit": self.limit, "$project": self.projection}
        # An empty `$match` is left out, since stages such as `$geoNear` must come first.
        stages = [{"$match": self.filter}] if self.filter else []
        stages += [*self.pipeline, *({name: value} for name, value in _given(options).items()), *last]
        return {"aggregate": self.collection, "pipeline": stages, "cursor": {}, "comment": self.flag}

    def counting(self) -> Document:
        """The `count` command for the same documents. It takes no account of a pipeline."""
        options = _given({"skip": self.skip, "limit": self.limit})
        return {"count": self.collection, "query": self.filter, **options, "comment": "reasoning"}

    @property
    def projected(self) -> list[str]:
        """The paths that the projection asks for, in its order."""
        return [path for path, wanted in self.projection.items() if wanted not in (0, False)]


def _given(options: Document) -> Document:
    return {name: value for name, value in options.items() if value}
