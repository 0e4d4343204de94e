"""What a client may do. The proxy keeps no roles: each check is a cheap command on the client's own connection."""

from collections.abc import Awaitable, Callable, Sequence
from dataclasses import dataclass, field
from weakref import WeakKeyDictionary

from proxy.base.errors import Code, CommandError
from proxy.mongo.operation import Command, Operation
from proxy.server.exchange import Client
from rewriting.query.filters import NEVER

Users = frozenset[tuple[str, str]]

_MAX_REMEMBERED = 10_000


@dataclass
class _Login:
    epoch: int
    users: Users | None = None
    admitted: set[str] = field(default_factory=set)


_logins: WeakKeyDictionary[Client, _Login] = WeakKeyDictionary()


def _login_of(client: Client) -> _Login:
    login = _logins.get(client)
    if login is None or login.epoch != client.login_epoch:
        login = _logins[client] = _Login(client.login_epoch)
    return login


async def users_of(operation: Operation) -> Users:
    """Who is logged in on the client's connection: nobody, on a server without access control."""
    login = _login_of(operation.client)
    if login.users is None:
        status = await operation.ask({"connectionStatus": 1}, "admin")
        login.users = frozenset((user["db"], user["user"]) for user in status["authInfo"]["authenticatedUsers"])
    return login.users


async def admit(operation: Operation, name: str, members: Callable[[Operation, str], Awaitable[Sequence[str]]]) -> None:
    """Keeps an unauthorised client from causing scans and rewritings. It is cached, so the read is still checked."""
    admitted, namespace = _login_of(operation.client).admitted, f"{operation.database}.{name}"
    if namespace not in admitted:
        await require_read(operation, await members(operation, name))
        if len(admitted) >= _MAX_REMEMBERED:
            admitted.clear()
        admitted.add(namespace)


async def require_read(operation: Operation, collections: Sequence[str], options: Command | None = None) -> None:
    """Raises unless the client may `find` in each of the collections, in one aggregation with these options."""
    if collections:
        first, *others = collections
        unions = [{"$unionWith": {"coll": other, "pipeline": [{"$match": NEVER}]}} for other in others]
        # Explained, because running it on a view could cost as much as reading the whole view.
        read = {"aggregate": first, "pipeline": [{"$match": NEVER}, *unions], "cursor": {}, **(options or {})}
        await operation.ask({"explain": read, "verbosity": "queryPlanner"})


async def require_all(operation: Operation, collections: Sequence[str]) -> None:
    """`require_read`, for a caller that also reads one of the collections on the client's connection."""
    # A client with no login may read either every collection or none, so that one read is check enough.
    if len(collections) > 1 and await users_of(operation):
        await require_read(operation, collections)


async def require_login(operation: Operation) -> None:
    """Raises for an anonymous client of a server with access control."""
    await operation.ask({"listCollections": 1, "nameOnly": True, "authorizedCollections": True, "filter": {"name": ""}})


async def require_server_status(operation: Operation) -> None:
    await operation.ask({"serverStatus": 1, "metrics": 0, "wiredTiger": 0, "locks": 0, "tcmalloc": 0}, "admin")


async def require_set_parameter(operation: Operation) -> None:
    try:
        await operation.ask({"setParameter": 1}, "admin")
    except CommandError as error:
        # With nothing to set, this complaint is the best that MongoDB answers, and it comes after the access check.
        if not error.message.startswith("no option found to set"):
            raise


async def require_plan_cache_write(operation: Operation, collection: str) -> None:
    try:
        await operation.ask({"planCacheClear": collection, "query": NEVER})
    except CommandError as error:
        if error.code != Code.CommandNotSupportedOnView:
            raise
