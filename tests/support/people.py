"""Documents that name a user in three ways. Each also has it under `twin`, so a plain filter gives the right answer."""

RULES = """
login -> user
{actor.name: $u} -> {user: $u}
{parent.ancestor: $a} -> {ancestor: $a}
"""
ANN, PLAIN_ANN = {"user": "ann"}, {"twin": "ann"}
FLAG = {"comment": "reasoning"}


def person(number, name=None, **fields):
    name = name or ("bob" if number % 4 == 3 else "ann")
    spelling = [{"user": name}, {"login": name}, {"actor": {"name": name}}][number % 3]
    return {"_id": number, "kind": number % 3, "twin": name, **spelling, **fields}


def fill(database, collection, documents):
    """Replace a collection's documents through the proxy, and wait for its summaries."""
    database[collection].delete_many({})
    database[collection].insert_many(documents)
    assert database.command("mongoreason", "refresh", collection=collection)["ready"]
    return database[collection]


def ids(documents):
    return sorted(document["_id"] for document in documents)


def explained(collection, filter, **options):
    return collection.find(filter, **FLAG, **options).explain()["reasoning"]


def counter(client, name):
    return client.admin.command("mongoreason", "status")["counters"][name]


def open_cursors(server, database):
    """MongoDB's own cursors and running reads on a database, but for the proxy's change streams."""
    pipeline = [
        {"$currentOp": {"idleCursors": True, "allUsers": True}},
        {"$match": {"ns": {"$regex": f"^{database}\\."}, "cursor.tailable": {"$ne": True}}},
        {"$match": {"$or": [{"type": "idleCursor"}, {"command.comment": "reasoning"}]}},
    ]
    return list(server.client.admin.aggregate(pipeline))
