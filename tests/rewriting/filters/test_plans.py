"""Cached plans, pruning, and what the index planner gets to see."""

import pytest

from rewriting import NeedsSummary, parse_rules
from rewriting.explaining.tree_queries import tree_queries
from rewriting.logic.planning_context import PlanningContext
from summaries.structures.builder import summarize

RULES = "{actor.login: $x} -> {user: $x}\n{author.name: $x} -> {user: $x}\nlogin -> handle"


def rewriter():
    return parse_rules(RULES).for_collection("a.b")


def test_a_cached_plan_takes_new_constants_and_sees_new_values_and_paths(collection):
    cached, summary = rewriter(), summarize([])

    def count(name):
        return collection.count_documents(cached.prepare({"user": name}).rewrite(PlanningContext(summary)).or_never)

    for document in ({"actor": {"login": "ann"}}, {"actor": {"login": "bob"}}, {"author": [{"name": "ann"}]}):
        before = count("ann") + count("bob")
        collection.insert_one(document)
        summary.add([document])
        assert count("ann") + count("bob") == before + 1


def test_the_summary_alone_answers_when_nothing_can_match():
    target = PlanningContext(summarize([{"actor": {"login": "annabel"}}, {"author": {"name": 5}}]))
    for condition in ("bob", {"$gt": 6}, {"$regex": "^b"}, {"$type": "date"}, {"$in": ["x", 4]}):
        assert rewriter().prepare({"user": condition}).rewrite(target).filter is None
    assert rewriter().prepare({"user": "annabelle"}).rewrite(target).filter == {"actor.login": {"$eq": "annabelle"}}


def test_a_document_that_the_summary_has_not_seen_is_never_matched_wrongly(collection):
    target = PlanningContext(summarize([{"actor": {"login": "bob", "id": 1}}]))
    collection.insert_many([{"author": {"name": "ann"}}, {"actor": [{"login": "bob"}, {"id": 1}]}])
    for filter, most in (({"user": {"$ne": "ann"}}, 1), ({"actor": {"$elemMatch": {"handle": "bob", "id": 1}}}, 0)):
        assert collection.count_documents(rewriter().prepare(filter).rewrite(target).or_never) <= most


def test_an_index_is_used_for_a_rare_value_and_not_for_a_common_one(standalone, database_name):
    events = standalone.client[database_name].events
    documents = [
        {"actor": {"login": "everyone"}, "author": {"name": f"{n:05}" if n else "everyone"}} for n in range(500)
    ]
    events.insert_many(documents)
    events.create_index({"$**": 1})
    target = PlanningContext(summarize(documents), indexes=list(events.list_indexes()))
    rare, common = (rewriter().prepare({"user": name}).rewrite(target) for name in ("00007", "everyone"))
    assert events.find(rare.filter).explain()["executionStats"]["totalDocsExamined"] == 1
    assert (rare.anchored, common.anchored) == (True, False)


@pytest.mark.parametrize(
    ("filter", "index", "found"),
    [
        ({"user": {"$gte": 250, "$lt": 253}}, {"user": 1}, 3),
        ({"user": {"$gte": 250}, "handle": 0, "team": 1}, {"team": 1, "handle": 1, "user": 1}, 42),
        ({"other.user": {"$elemMatch": {"$gte": 250, "$lt": 253}}}, {"$**": 1}, 3),
    ],
)
def test_an_index_narrows_a_query_as_far_as_it_would_a_plain_one(standalone, database_name, filter, index, found):
    events = standalone.client[database_name].events
    documents = [{"user": n, "handle": n % 2, "team": n % 3} for n in range(500)]
    documents += [{"other": {"user": n} if n % 2 else {"actor": {"login": n}}} for n in range(500)]
    events.insert_many(documents)
    events.create_index(index)
    rewritten = (
        rewriter().prepare(filter).rewrite(PlanningContext(summarize(documents), indexes=list(events.list_indexes())))
    )
    statistics = events.find(rewritten.filter).explain()["executionStats"]
    assert statistics["nReturned"] == found
    assert statistics["totalDocsExamined"] <= 2 * statistics["nReturned"]


def test_large_constants_pass_the_limit_in_a_cached_plan_too():
    cached = rewriter()
    cached.rewrite({"user": "ann"})
    with pytest.raises(NeedsSummary, match="filter bytes"):
        cached.rewrite({"user": "x" * 3_000_000})


def test_explain_names_rules_paths_and_rewritings():
    query = rewriter().prepare({"user": "ann"})
    target = PlanningContext(summarize([{"actor": {"login": "ann"}, "user": "ann"}]), indexes=[{"key": {"user": 1}}])
    explained = query.explain(target)
    assert [rule.position.line for rule in explained.rules] == [1]
    assert (explained.tree_queries, explained.paths) == (2, ("actor.login", "user"))
    assert explained.unindexed == ("actor.login",)
    listed = tree_queries(query.rewriter.program, query.tree, target)
    assert sorted(listed, key=str) == [{"actor.login": {"$eq": "ann"}}, {"user": {"$eq": "ann"}}]


def test_a_result_may_be_changed_without_harming_the_cache():
    cached = rewriter()
    first = cached.rewrite({"user": {"$exists": True}})
    expected = repr(first)
    first.clear()
    assert repr(cached.rewrite({"user": {"$exists": True}})) == expected
