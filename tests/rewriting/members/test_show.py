"""Whole documents with their inferred keys."""

import pytest

from rewriting.logic.planning_context import PlanningContext
from tests.support.library import Library

RULES = """
login -> user
{type: "push", by.user: $u} -> {push: {login: $u}}
"""
EVENT = {"type": "push", "by": [{"login": "ann", "a.b": {"login": "bo"}}, {"user": "cy"}], "user": "dee"}
BY = [{"login": "ann", "user": ["ann"], "a.b": {"login": "bo", "user": ["bo"]}}, {"user": "cy"}]
PUSH = [{"login": "ann", "user": ["ann"]}, {"login": "cy", "user": ["cy"]}]
SHOWN = {"_id": 0, "type": "push", "by": BY, "user": "dee", "push": PUSH}


def test_keys_are_shown_at_every_depth_and_inside_invented_members(reason):
    events = reason(RULES, EVENT)
    assert events.find({"push.user": "cy"}, show=True) == events.aggregate([], show=True) == [SHOWN]


def test_projections_and_stages_work_on_the_shown_document(reason):
    events = reason(RULES, EVENT)
    assert events.find({}, {"by": 1, "_id": 0}, show=True) == [{"by": BY}]
    assert events.find({}, {"by": 0, "push": 0}, show=True) == [{"_id": 0, "type": "push", "user": "dee"}]
    assert events.aggregate([{"$facet": {"page": [{"$sort": {"user": 1}}]}}], show=True) == [{"page": [SHOWN]}]
    assert events.stages([{"$count": "n"}], show=True) == [{"$count": "n"}]


def test_the_bare_form(reason):
    people = reason("login -> user", {"login": "ann"}, {"user": ["bo"]}, {"user": "cy", "login": "dee"}, bare=True)
    assert [each["user"] for each in people.find({}, show=True)] == ["ann", ["bo"], ["cy", "dee"]]


@pytest.mark.parametrize(
    ("rule", "shown"),
    [
        ("{name: _} -> {parent: {name: _}}", {"parent": [{"name": None, "parent": [{"name": None}]}]}),
        ("{} -> {next: _}", {"next": [{"next": [None]}]}),
    ],
)
def test_an_endless_document_stops_where_a_head_recurs(reason, rule, shown):
    assert reason(rule, {"name": "a"}).find({}, show=True) == [{"_id": 0, "name": "a", **shown}]


def test_recursion_over_stored_subdocuments_is_shown_whole(reason):
    thread = {"reply": {"author": "a", "reply": {"reply": {"author": "b"}}}}
    found = reason("{reply.author: $a} -> {all: $a}\n{reply.all: $a} -> {all: $a}", thread).find({}, show=True)
    inner = {"author": "a", "all": ["b"], "reply": {"all": ["b"], "reply": {"author": "b"}}}
    assert found == [{"_id": 0, "all": ["a", "b"], "reply": inner}]


def test_rules_for_the_top_need_no_summary_and_the_id_stays(collection):
    collection.insert_one({"_id": {"login": "ann"}, "login": "bo"})
    found = Library(collection, "within $$ROOT: login -> user", PlanningContext()).find({}, show=True)
    assert found == [{"_id": {"login": "ann"}, "login": "bo", "user": ["bo"]}]
