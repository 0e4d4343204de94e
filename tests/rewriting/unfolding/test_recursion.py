"""Which sets of rules are accepted, and the limits of a rewriting."""

import itertools

import pytest

from rewriting import LimitExceeded, NeedsSummary, RuleError, parse_rules
from rewriting.base import limits
from rewriting.logic.planning_context import PlanningContext
from summaries.structures.builder import summarize


def nested(keys, leaf):
    for key in reversed(keys):
        leaf = {key: leaf}
    return leaf


def test_body_atomic_path_rules_may_form_a_cycle(reason):
    found = reason("boss -> staff.boss\nstaff -> boss", {"staff": {"name": "a"}}, {"name": "a"})
    assert found.ids({"boss.boss.boss.name": "a"}) == [0]


def test_head_atomic_path_rules_may_form_a_cycle(reason):
    found = reason("part.part -> part", nested(["part"] * 7, {"sku": 1}), {"sku": 1}, {"part": {"sku": 2}})
    assert found.ids({"part.sku": 1}) == [0]
    assert found.ids({"part.part.part.sku": {"$exists": True}}) == [0]


def test_a_cycle_that_grows_both_ways_is_shown():
    with pytest.raises(RuleError) as raised:
        parse_rules("x -> y\na.b -> c\nc -> b.a.b", "f.rules")
    assert "f.rules:2:1: a.b -> c" in str(raised.value)
    assert "f.rules:3:1: c -> b.a.b" in str(raised.value)
    assert "x -> y" not in str(raised.value)


def test_a_cycle_that_only_two_headings_make_together_is_found_on_loading():
    with pytest.raises(RuleError, match="cycle"):
        parse_rules("[shop.*]\na.b -> c\n[*.orders]\nc -> b.a.b")
    assert len(parse_rules("[shop.*]\na.b -> c\n[bank.*]\nc -> b.a.b").rules) == 2


def test_a_context_through_a_shared_subdocument_is_refused():
    with pytest.raises(RuleError, match="context pr reaches through"):
        parse_rules("payload.pull -> pr\nwithin pr: login -> name")


def test_a_rule_that_can_feed_itself_is_called_recursive():
    assert parse_rules("{customer.email: $x} -> {email: $x}").recursive
    assert parse_rules("within $$ROOT: {email.old: $x} -> {email.new: $x}").recursive
    assert not parse_rules("within $$ROOT: {customer.email: $x} -> {email: $x}").recursive


def test_recursion_needs_a_depth_or_a_summary(collection):
    rewriter = parse_rules("{parent.owner: $x} -> {owner: $x}").for_collection("a.b")
    with pytest.raises(NeedsSummary):
        rewriter.rewrite({"owner": "a"})
    collection.insert_one(nested(["parent"] * 4, {"owner": "a"}))
    assert collection.count_documents(rewriter.rewrite({"owner": "a"}, depth=5)) == 1
    assert collection.count_documents(rewriter.rewrite({"owner": "a"}, depth=4)) == 0


@pytest.mark.parametrize(
    "rule", ["{up.up.owner: $x} -> {up.owner: $x}", "up.up -> up", "{up.owner: $x} -> {owner: $x}"]
)
def test_recursion_reaches_the_bottom_of_the_deepest_document(reason, rule):
    found = reason(rule, nested(["up"] * 98, {"owner": "a"}), nested(["up"] * 50, {"owner": "b"}))
    assert found.ids({"up.owner": "a"}) == [0]
    assert sorted(found.distinct("up.owner")) == ["a", "b"]


def test_alternatives_are_not_multiplied_out():
    rewriter = parse_rules("\n".join(f"k{key}_{n} -> k{key}" for key in range(20) for n in range(9))).for_collection(
        "a.b"
    )
    query = rewriter.prepare({f"k{key}": 1 for key in range(20)})
    assert query.explain(PlanningContext()).tree_queries == 10**20
    assert len(str(query.rewrite(PlanningContext()).filter)) < 20_000


def test_each_limit_is_named(monkeypatch):
    rules = parse_rules("\n".join(f"k{n} -> k" for n in range(9))).for_collection("a.b")
    deep = summarize([nested(["k"] * 12, 1)], "depth")
    with pytest.raises(LimitExceeded, match="filter bytes"):
        rules.prepare({".".join("k" * 12): 1}).rewrite(PlanningContext(deep))
    with pytest.raises(LimitExceeded, match="time"):
        rules.prepare({"k.k.k.k": 1}).rewrite(PlanningContext(deep, seconds=0))
    with pytest.raises(LimitExceeded, match="nesting"):
        rules.prepare(nested(["k", "$elemMatch"] * 2000, {"k": 1}))
    monkeypatch.setattr(limits, "MAX_STATES", 50)
    with pytest.raises(LimitExceeded, match="states"):
        rules.prepare({"$or": [{f"p{n}.k": 1} for n in range(50)]}).rewrite(PlanningContext(deep))


def test_the_limit_on_work_counts_steps_and_no_time(monkeypatch):
    rules, deep = (
        "\n".join(f"k{n} -> k" for n in range(9)),
        PlanningContext(summarize([nested(["k"] * 12, 1)], "depth")),
    )
    monkeypatch.setattr(limits.time, "thread_time", itertools.count(step=3600).__next__)
    assert parse_rules(rules).for_collection("a.b").prepare({"k.k.k": 1}).rewrite(deep).filter
    monkeypatch.setattr(limits, "MAX_STEPS", 500)
    with pytest.raises(LimitExceeded, match=r"work \(500 steps"):
        parse_rules(rules).for_collection("a.b").prepare({"k.k.k": 1}).rewrite(deep)


@pytest.mark.parametrize(
    "large",
    [
        lambda names: {"$or": [{"user": name} for name in names]},
        lambda names: {"$nor": [{"user": name} for name in names]},
        lambda names: {"$or": [{"user": name, "n": 1} for name in names]},
        lambda names: {"$and": [{"user": {"$ne": name}} for name in names]},
    ],
)
def test_the_work_for_a_large_filter_is_linear_and_allowed(monkeypatch, large):
    steps, step = [], limits.Budget.step
    monkeypatch.setattr(limits.Budget, "step", lambda self, count=1: steps.append(count) or step(self, count))
    monkeypatch.setattr(limits, "MAX_STEPS", 600)
    monkeypatch.setattr(limits, "_PARTS_PER_ALLOWANCE", 20)
    work = []
    for count in (200, 800):
        parse_rules("login -> user").for_collection("a.b").rewrite(large([f"u{n}" for n in range(count)]))
        work.append(sum(steps) - sum(work))
    assert work[1] < 4.2 * work[0]
