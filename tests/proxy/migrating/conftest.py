import pytest

from proxy.migrating.migration import Migration, Mode
from proxy.migrating.paging import Pace
from rewriting import parse_rules
from rewriting.language.move_syntax import Winner


@pytest.fixture
def things(standalone, database_name):
    yield standalone.client[database_name].things
    standalone.client.drop_database(database_name)


@pytest.fixture
def migrate(things):
    """`migrate("apply", moves)` gives the finished `Migration`."""

    def migrate(mode, moves="", collection=things, winner=None, **pace):
        parsed = parse_rules(moves).moves_for(collection.full_name) if moves else None
        parsed = parsed.resolving(Winner(winner)) if winner else parsed
        migration = Migration([collection], parsed, Mode(mode))
        migration.run(Pace(**pace))
        return migration

    return migrate
