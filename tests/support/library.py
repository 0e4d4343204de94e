"""A backend that uses the `rewriting` package alone, with a plain connection to MongoDB."""

from dataclasses import replace

from rewriting import LimitExceeded, NeedsSummary, RuleError, Unsupported, parse_rules
from rewriting.results import distinct_stages, pipeline_stages
from rewriting.results.find import find_pipeline
from tests.oracle.functions import WIDE_DATES
from tests.oracle.worlds import Refused


def accepts(text):
    """For a `World`."""
    try:
        return {"recursive"} if parse_rules(text).recursive else set()
    except RuleError:
        return None


class Library:
    """`targets` are tried in turn, for as long as a rewriting needs a summary."""

    def __init__(self, collection, rules, *targets):
        self._collection = collection.with_options(WIDE_DATES)
        self._rules = parse_rules(rules)
        self._rewriter = self._rules.for_collection(collection.full_name)
        self._targets = targets

    def _written(self, write):
        for target in self._targets:
            try:
                return write(target)
            except NeedsSummary:
                continue
            except (LimitExceeded, Unsupported) as error:
                raise Refused(error) from error
        raise Refused("no summary bounds the rewriting")

    def plain(self, filter):
        return self._collection.distinct("_id", filter)

    def find(self, filter, projection=None, sort=None, *, show=False, repeats=False):
        query = self._written(lambda _: self._rewriter.prepare(filter))
        rewritten = self._written(lambda target: query.rewrite(target).or_never)
        stages = self._written(
            lambda target: find_pipeline(query, replace(target, repeats=repeats), projection, sort, show=show)
        )
        if stages is None:
            return list(self._collection.find(rewritten, projection, sort=sort))
        return list(self._collection.aggregate([{"$match": rewritten}, *stages.stages]))

    def ids(self, filter):
        return sorted(document["_id"] for document in self.find(filter, {"_id": 1}))

    def distinct(self, key):
        stages = self._written(lambda target: distinct_stages(self._rewriter, key, target))
        return [group["_id"] for group in self._collection.aggregate(stages)]

    def stages(self, pipeline, *, show=False):
        namespace = self._collection.full_name
        return self._written(lambda target: pipeline_stages(self._rules, namespace, pipeline, target, show=show))

    def aggregate(self, pipeline, *, show=False):
        return list(self._collection.aggregate(self.stages(pipeline, show=show)))
