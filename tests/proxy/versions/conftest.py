import pytest

RULES = """\
[*.c]
mail => email
credits => balance
{state: "OPEN"} => {status: "open"}
{state: "DONE"} => {status: "closed"}
items => lines
within lines: product => sku
{legacy: _} => {}
{} => {currency: "EUR"}
version 3
{created: $t} => {placedAt: toDate($t)}
  back {placedAt: $d} => {created: formatDate($d, "%Y-%m-%dT%H:%M:%SZ")}
{first: $f, last: $l} => {name: concat($f, " ", $l)}
  back {name: $n} => {first: split($n, " ", 0), last: split($n, " ", -1)}
"""


@pytest.fixture(scope="session")
def rules():
    return RULES


@pytest.fixture
def stored(mongod, database_name):
    """The collection as an application on MongoDB itself sees it."""
    return mongod.client[database_name].c
