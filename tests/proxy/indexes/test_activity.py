"""`status` and the metrics count, for each move, old forms written, documents made current and conflicts met."""

import datetime

import pytest


@pytest.mark.parametrize(("server", "workers"), [("mongod", 2), ("standalone", 1)])
def test_each_move_is_counted(request, start_proxy, database_name, server, workers):
    upstream = request.getfixturevalue(server)
    rules = f"[{database_name}.*]\nmail => email\norg => tenant\nunused => spare"
    proxy = start_proxy(upstream, rules, "--always", f"{database_name}.*", "--workers", workers)
    seen, has_stream = proxy.connect()[database_name].people, server == "mongod"
    seen.insert_many([{"_id": 1, "mail": "a", "org": 1}, {"_id": 2, "mail": "b"}, {"_id": 3, "email": "c"}])
    seen.insert_many([{"mail": "d", "email": "e"}, {"mail": "f", "email": "g"}])
    seen.update_one({"email": "a"}, {"$set": {"n": 1}})
    seen.delete_one({"_id": 2})
    upstream.client[database_name].people.insert_one({"mail": "past the proxy"})
    moves = seen.database.command("mongoreason", "status")["moves"]
    assert {each["move"]: (each["oldFormsWritten"], each["madeCurrent"], each["conflicts"]) for each in moves} == {
        "mail => email": (2 + has_stream, 1, 2),
        "org => tenant": (1, 1, 0),
        "unused => spare": (0, 0, 0),
    }
    assert [type(each["lastOldForm"]) for each in moves] == [datetime.datetime, datetime.datetime, type(None)]
    assert moves[0]["countedBy"] == ("change stream" if has_stream else "proxy")
    names = ("old_forms", "made_current", "conflicts")
    assert [proxy.metric(f"mongoreason_move_{name}_total") for name in names] == [3 + has_stream, 2, 2]
    assert [each["move"] for each in proxy.events("a move met its first conflict")] == ["mail => email"] * workers
    upstream.client.drop_database(database_name)
