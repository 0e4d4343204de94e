"""Transfers between accounts in transactions, and audits that read all accounts at one moment."""

from contextlib import suppress

from pymongo.errors import PyMongoError
from pymongo.read_concern import ReadConcern

from tests.histories.clients import Rejection
from tests.histories.workloads.base import Workload


def _in_transaction(client, work):
    with client.collection.database.client.start_session() as session:
        session.start_transaction(ReadConcern("snapshot"))
        try:
            result = work(session)
            session.commit_transaction()
        except PyMongoError as error:
            if session.in_transaction:
                with suppress(PyMongoError):
                    session.abort_transaction()
            if error.has_error_label("TransientTransactionError"):
                raise Rejection from error
            raise
        return result


class Transfers(Workload):
    size = 40
    facts = ("n", "email", "tenant", "seq")
    indexes = ({"email": 1}, {"n": 1}, {"tenant": 1, "email": 1}, {"seq": 1})
    needs_transactions = True

    def read(self, client):
        schema, accounts = client.schema, client.collection
        filter = client.random.choice([{}, {"n": {"$gte": -(10**6)}}, {"email": {"$gt": ""}}])
        query, fields = schema.paths(filter), schema.paths({"n": 1, "log": 1})

        def balances(session):
            return [schema.seen(each) for each in accounts.find(query, fields, batch_size=25, session=session)]

        def total(session):
            group = {"_id": None, "accounts": {"$sum": 1}, "n": {"$sum": f"${schema.path('n')}"}}
            rows = accounts.aggregate([{"$match": query}, {"$group": group}], session=session)
            return [(row["accounts"], row["n"]) for row in rows]

        name, work = client.random.choice([("audit", balances), ("total", total)])
        client.do(name, lambda: _in_transaction(client, work), filter=filter)

    def write(self, client):
        random, schema, token = client.random, client.schema, client.token()
        (payer, payee), amount = random.sample(range(self.size), 2), random.randint(1, 9)
        amounts = {payer: -amount, payee: amount}

        def transfer(session):
            matched = 0
            for identity, difference in amounts.items():
                filter = schema.paths(self.naming(random, identity))
                change = {"$inc": schema.paths({"n": difference}), "$push": {"log": token}}
                matched += client.collection.update_one(filter, change, session=session).matched_count
            return matched

        client.do("transfer", lambda: _in_transaction(client, transfer), token, amounts=amounts)
