import datetime
import json

import pytest

from tests.support.cli import run_cli

ORDERS = [
    {"_id": 1, "email": "ann@example.com", "total": 35, "status": "paid"},
    {"_id": 2, "customer": {"email": "ann@example.com", "email_verified": True}, "total": 24.5, "note": "By EMAIL"},
    {
        "_id": 3,
        "buyer": {"contacts": [{"kind": "phone", "value": "555"}, {"kind": "email", "value": "ann@example.com"}]},
    },
    {"_id": 4, "E-Mail": ["bob@example.com", None], "total": "35", "tags": [], "at": datetime.datetime(2024, 3, 2)},
    {"_id": "5", "buyer": {"contacts": {"kind": "gift-to", "value": "ann@example.com"}}, "status": "cancelled"},
]
RULES = """\
{customer.email: $e} -> {email: $e}
{buyer.contacts: {kind: "email", value: $e}} -> {email: $e}
email -> contact
"""


@pytest.fixture
def database(mongod, database_name):
    """With the collection `orders`."""
    database = mongod.client[database_name]
    database.orders.insert_many(ORDERS)
    yield database
    mongod.client.drop_database(database_name)


class CommandLine:
    """Runs commands in a folder of their own, which holds `shop.rules`."""

    def __init__(self, folder, **variables):
        self.folder = folder
        self.variables = {"MONGOREASON_STATE_DIR": str(folder / "state"), **variables}
        self.write("shop.rules", RULES)

    def write(self, name, text):
        (self.folder / name).write_bytes(text if isinstance(text, bytes) else text.encode())
        return name

    def __call__(self, *arguments, code=0, **variables):
        result = run_cli(*arguments, cwd=self.folder, env=self.variables | variables)
        assert result.returncode == code, result.stdout + result.stderr
        return result

    def json(self, *arguments, **options):
        return json.loads(self(*arguments, "--json", **options).stdout)


@pytest.fixture
def offline(tmp_path):
    """Commands with no upstream."""
    return CommandLine(tmp_path)


@pytest.fixture
def cli(tmp_path, mongod):
    return CommandLine(tmp_path, MONGOREASON_UPSTREAM=mongod.uri)
